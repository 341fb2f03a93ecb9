import fc from 'fast-check';
import { expect, test } from 'vitest';
import { isTriggeredBy } from '../../../src/ci/workflows/file/actions.ts';
import { readWorkflow } from '../../../src/ci/workflows/file/read.ts';
import { matchesRefPatterns } from '../../../src/ci/workflows/file/ref-patterns.ts';

const read = (fields) => readWorkflow(`actions:\n  - name: A\n    steps: [{run: x}]\n    ${fields}\n`);
const listWarnings = ({ problems }) => problems.map(({ severity, message }) => `${severity}: ${message}`);

/** Reads a list as a file has it. `matching` returns those of the names whose push it matches. */
function readPatterns(list, key = 'branches') {
  const file = read(`triggers: {push: {${key}: ${list}}}`);
  const toEvent = (name) => (key === 'tags' ? { kind: 'tag', tag: name } : { kind: 'push', branch: name });
  const matching = (names) => names.filter((name) => isTriggeredBy(file.actions[0], toEvent(name)));
  return { warnings: listWarnings(file), matching };
}

test.each([
  ['["*"]', ['main', 'a/b'], []],
  ['["**"]', ['main', 'a/b/c'], []],
  ['[]', [], ['main']],
  ['[main]', ['main'], ['main2', 'Main']],
  ['[a*a]', ['aa', 'a/a'], ['a']],
  ['[releases/**]', ['releases/1', 'releases/a/b'], ['releases', 'x/releases/1']],
  ['["*fix*"]', ['fix', 'hotfix/1'], ['fax']],
  ['["**/ready"]', ['ready', 'a/b/ready'], ['already']],
  ['[a/**/z]', ['a/z', 'a/b/c/z'], ['a/bz', 'az']],
  ['[v*.*.*, r1.*]', ['v1.2.3', 'r1.5'], ['v1.2', 'r1x5']],
  ['["v[0-9]+.[0-9]+.[0-9]+"]', ['v1.2.3', 'v10.20.30'], ['v1.2', 'v1.2.3-rc', 'v..', 'v1x2x3']],
  ['["v[12].[0-9]*"]', ['v1.0', 'v2.1-rc'], ['v3.0', 'v1.x']],
  ['["release[s]?/[!x]"]', ['release/a', 'releases/😀'], ['releasess/a', 'release/x']],
  ["[c++, 'a\\,b', 'v1\\.0']", ['c++', 'a,b', 'v1.0'], ['c', 'cc']],
  ['["*", "!wip/*", wip/keep]', ['main', 'wip/keep'], ['wip/x']],
  ['["**", "!**-alpha"]', ['a/b'], ['a/b-alpha']],
])('the patterns %s match %j and not %j', (list, matched, unmatched) => {
  const { warnings, matching } = readPatterns(list);
  expect(matching([...matched, ...unmatched])).toEqual(matched);
  expect(warnings).toHaveLength(list === '[]' ? 1 : 0);
});

test.each([
  ['[“main”]', 'branches', 'straight quotes'],
  ['[‘ma*’]', 'branches', 'straight quotes'],
  [`["'main'"]`, 'branches', 'straight quotes'],
  ['["*", “!wip”]', 'branches', 'is read as "!wip"'],
  ['["*", "! wip"]', 'branches', 'white space'],
  ['["main\u00a0"]', 'branches', 'white space'],
  ['[refs/heads/main]', 'branches', 'leave out refs/heads/'],
  ['["*", "!refs/heads/wip"]', 'branches', 'leave out refs/heads/'],
  ['[refs/tags/m*]', 'tags', 'leave out refs/tags/'],
])('%s in %s does what was meant, with a warning', (list, key, advice) => {
  const { warnings, matching } = readPatterns(list, key);
  expect(matching(['main', 'wip'])).toEqual(['main']);
  expect(warnings).toEqual([expect.stringMatching(/^warning: the pattern .* is read as/)]);
  expect(warnings[0]).toContain(advice);
});

test.each([
  ['regular expression', ['.*', '^main$', 'release-.*', 'feature/.+', '/main/', 'v\\d+', 'v[0-9]{2}', '[[:digit:]]']],
  ['cannot hold alternatives', ['main, dev', 'main,dev', 'main|dev', '(main|dev)', '{main,dev}', '[main, dev]']],
  ['cannot hold a space', ['main dev']],
  ['? is special only after a set', ['v?']],
  ['brackets make a set', ['[main]']],
  ['runs backwards', ['v[9-0]']],
  ['starts no set', ['v[0-9']],
  ['not expanded', ['$default-branch', '$'.concat('{{ github.ref }}')]],
  ['tags under push.tags', ['refs/tags/v*', 'refs/pull/*']],
  ['leave out the remote', ['origin/main']],
  ['add * after it', ['feature/']],
  ['is empty', ['', '!']],
  ['put "*" before it', ['!main']],
  ['U+2013', ['release–1']],
  ['U+200B', ['ma\u200bin']],
  ['U+201C', ['“main']],
  ['git allows no such name', ['a:b', 'main~1', 'a..b', '/main', 'a//b', '*.lock', 'HEAD', 'a\\']],
])('a pattern that cannot work says: %s', (advice, patterns) => {
  for (const pattern of patterns) {
    const { warnings, matching } = readPatterns(JSON.stringify([pattern, 'other']));
    expect(warnings, pattern).toEqual([expect.stringMatching(/^warning: the pattern/)]);
    expect(warnings[0]).toContain(advice);
    expect(matching(['main', 'other'])).toEqual(['other']);
  }
});

test.each([
  [
    'timeout: 30',
    'warning: the 30 in the duration "30" has no unit, so it means seconds; write 30m for minutes, or 30s',
  ],
  ['timeout: 1h30', 'write 1h30m for minutes'],
  ['triggers: {pull_request: {branches: [a], merge_with_base_interval: 60}}', 'write 60m for minutes'],
  ['platform_properties: {max-stale-fallback-snapshot-age: 24}', 'so it means seconds'],
  ['resource_requests: {cpu: 500}', 'write 500m for thousandths'],
  ['env: {MODE: “fast”}', 'warning: curly quotes are not quotes'],
  ['bazel_workspace_dir: ‘sub’', 'warning: curly quotes are not quotes'],
  ['allow_concurrent_runs_on_branches: [“main”]', 'is read as "main"'],
  ['triggers: {push: }', 'warning: push has no value'],
  ['triggers: {push: {tags: [v*], branches-ignore: [wip]}}', 'write branches: ["*", "!NAME"] instead'],
  ['triggers: {pull_request: {branches: [a], paths: [src]}}', 'whichever files have changed'],
  ['git_fetch_depth: 5\n    triggers: {pull_request: {branches: [a]}}', "notice: a pull request's run fetches all"],
])('a file with "%s" still runs, and is told why it may be wrong', (fields, advice) => {
  const file = read(fields);
  expect(file.actions).toHaveLength(1);
  expect(listWarnings(file)).toEqual([expect.stringContaining(advice)]);
});

test('a duration with no unit keeps its meaning, and values that are clear get no warning', () => {
  expect(read('timeout: 30').actions[0].timeoutMs).toBe(30_000);
  for (const fields of ['timeout: 30s', 'timeout: 0', 'resource_requests: {cpu: 64}', 'env: {A: say “hi”}'])
    expect(read(fields).problems).toEqual([]);
});

test('a pattern that YAML takes for an alias is told to use quotes', () => {
  for (const list of ['[**]', '[*-rc]', '[**/x]'])
    expect(listWarnings(read(`triggers: {push: {branches: ${list}}}`))).toEqual([
      expect.stringMatching(/^error.*quotes/),
    ]);
});

test('a syntax error that comes from pasting names its cause', () => {
  const curly = read('triggers: {push: {tags: [“v[0-9]*”]}}');
  expect(listWarnings(curly)).toEqual([expect.stringMatching(/^error.*curly quotes/)]);
  const fenced = readWorkflow('```yaml\nactions: []\n```\n');
  expect(listWarnings(fenced)).toEqual([expect.stringMatching(/^error.*code fence/)]);
});

test('matching agrees with a regular expression of the same meaning', () => {
  const pieces = {
    a: 'a',
    b: 'b',
    '/': '/',
    '*a': '.*a',
    '**b': '.*b',
    '/**/': '/(.*/)?',
    '[ab]+': '[ab]+',
    '[!a]?': '[^a]?',
  };
  const pattern = fc.array(fc.constantFrom(...Object.keys(pieces)), { maxLength: 5 });
  const name = fc.string({ unit: fc.constantFrom('a', 'b', '/'), maxLength: 6 });
  const property = fc.property(pattern, name, (parts, text) => {
    const expression = new RegExp(`^${parts.map((part) => pieces[part]).join('')}$`);
    return matchesRefPatterns([parts.join('')], text) === expression.test(text);
  });
  fc.assert(property, { numRuns: 3000 });
});

test('matching never backtracks, and the patterns of a file have a bound', () => {
  const hard = `${'*a[a]+'.repeat(60)}b`;
  const { warnings, matching } = readPatterns(JSON.stringify([...Array(182).fill(hard), 'main']));
  expect(matching(['a'.repeat(255), `${'a'.repeat(254)}b`, 'main'])).toHaveLength(2);
  expect(warnings).toEqual([expect.stringContaining('exceed 64 KiB in this file')]);
});
