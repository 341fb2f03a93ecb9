import { readFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { readConfig } from '../../../src/app/config/config-file.ts';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { DEFAULT_LIMITS } from '../../../src/app/config/limits.ts';
import { unpackArchive } from '../../../src/cache/assets/unpack.ts';
import { Spool } from '../../../src/cache/services/spool.ts';
import { readWorkflow } from '../../../src/ci/workflows/file/read.ts';
import { parseWebhookDelivery } from '../../../src/ci/workflows/github/payloads.ts';
import { Code } from '../../../src/lib/errors.ts';
import { decodeTextFile } from '../../../src/lib/fs/text-file.ts';
import { MiB } from '../../../src/lib/units.ts';
import { SHA256 } from '../../../src/protocol/digest-function.ts';
import { tar, zip, zstd } from '../../support/archives.ts';
import { failure } from '../../support/blobs.ts';
import { link, tree } from '../../support/client.ts';
import { PROJECT } from '../../support/processes.ts';
import { damagedBytes, damagedJson, damagedText, outcomeOf, times } from './damage.ts';

const YAML_WORDS = [
  '- ',
  ': ',
  '? ',
  '<<: ',
  '&x ',
  '*x',
  '*store',
  '!cas ',
  '!!set ',
  '{a}',
  '[[]]',
  '\n---\n',
  '|\n',
  '%YAML',
];
const WORKFLOW = `base: &x
  triggers:
    push: {branches: ["*", "!wip/*"], tags: [v*]}
    pull_request: {branches: [main], types: [approved], merge_with_base: n, merge_with_base_interval: 1h}
    schedule: {crons: ["0 3 * * 0"]}
actions:
  - name: Test
    <<: *x
    bazel_commands: [test //...]
    resource_requests: {cpu: 8000m, memory: 16GB, disk: 50GB}
    platform_properties: {network: "off"}
  - name: Other
    container_image: ubuntu-22.04
    env: {A: b}
    timeout: 1h30m
    priority: -3
    steps:
      - run: |
          one
`;

/** A file is read if and only if it has no error, and each problem is at a place in it. */
function expectVerdict(text, read, problems) {
  expect(read === undefined).toBe(problems.some(({ severity }) => severity === 'error'));
  for (const { line, message } of problems) {
    expect(line).toBeLessThanOrEqual(text.split('\n').length);
    expect(message).not.toMatch(/Cannot read properties|is not (a function|iterable)|\[object /);
  }
}

/** Damage that leaves it valid YAML, and so reaches the schema: a value gives way to one of another shape. */
function reshaped(sound) {
  const shape = fc.constantFrom(
    '',
    '[]',
    '{}',
    '[[]]',
    '[{}]',
    '{a: b}',
    '{? [a] : b}',
    '[a: b]',
    '{: }',
    '~',
    '""',
    '-1',
    '*x',
    '&x [*x]',
    '&x {<<: *x}',
    '!cas',
    '!!map {}',
  );
  return fc.tuple(sound, fc.noBias(fc.nat()), shape).map(([text, where, value]) => {
    const values = [
      ...text.matchAll(/^( *(?:- )?)[\w<-]+:(.*(?:\n\1 .*)*)/gm),
      ...text.matchAll(/^( *(?:- )?)[\w<-]+:( .*)/gm),
    ];
    const { 0: whole, 2: old, index } = values[where % values.length];
    return `${text.slice(0, index + whole.length - old.length)} ${value}${text.slice(index + whole.length)}`;
  });
}

const damagedYaml = (sound) => fc.oneof(damagedText(sound, YAML_WORDS), reshaped(sound));

test('a config gives its parts or an error, however it is damaged', () => {
  const deployed = ['all-in-one', 'fleet', 'split/cache', 'split/execution'].map((name) =>
    readFileSync(join(PROJECT, `deploy/${name}.yml`), 'utf8'),
  );
  const property = fc.property(damagedYaml(fc.constantFrom(formatDefaultConfig({}), ...deployed)), (text) => {
    const { file, problems } = readConfig(text);
    expectVerdict(text, file, problems);
  });
  fc.assert(property, times(2));
});

test('so does a workflow file', () => {
  expect(readWorkflow(WORKFLOW).problems).toEqual([]);
  const property = fc.property(damagedYaml(fc.constant(WORKFLOW)), (text) => {
    const { actions, problems } = readWorkflow(text);
    expectVerdict(text, actions, problems);
  });
  fc.assert(property, times(2));
});

test("a workflow means the same in any style, with its merges made by YAML's library", () => {
  const [plain, { actions }] = [parse(WORKFLOW, { merge: true }), readWorkflow(WORKFLOW)];
  const style = fc.record({
    indent: fc.integer({ min: 2, max: 6 }),
    indentSeq: fc.boolean(),
    lineWidth: fc.constantFrom(0, 40, 80),
    aliasDuplicateObjects: fc.boolean(),
    collectionStyle: fc.constantFrom('block', 'flow'),
    defaultStringType: fc.constantFrom('PLAIN', 'QUOTE_SINGLE', 'QUOTE_DOUBLE', 'BLOCK_LITERAL'),
    defaultKeyType: fc.constantFrom('PLAIN', 'QUOTE_DOUBLE'),
  });
  const property = fc.property(style, (options) => {
    expect(readWorkflow(stringify(plain, options)).actions).toEqual(actions);
  });
  fc.assert(property, times(0.25));
});

test('a text file is decoded or refused, and never has a carriage return', () => {
  const saved = fc.constantFrom('utf8', 'utf16le').map((encoding) => Buffer.from('\ufeffa: é😀\r\nb\r', encoding));
  const property = fc.property(damagedBytes(saved), (bytes) => {
    expect(String(outcomeOf(() => decodeTextFile(bytes)))).not.toContain('\r');
  });
  fc.assert(property);
});

test("a webhook's payload is refused, or names a commit by its id", () => {
  const [sha, user] = ['a'.repeat(40), { login: 'someone' }];
  const side = { ref: 'main', sha, repo: { id: 1 } };
  const payload = {
    ...{ repository: { default_branch: 'main' }, sender: user, ref: 'refs/heads/main', after: sha, deleted: false },
    pull_request: { number: 1, state: 'open', updated_at: '', user, head: side, base: { ...side } },
    review: { id: 1, state: 'approved', commit_id: sha, user },
  };
  const events = fc.constantFrom(['push'], ['pull_request', 'opened'], ['pull_request_review', 'submitted']);
  const deliveries = events.chain(([event, action]) =>
    fc.tuple(fc.constant(event), damagedJson(fc.constant({ ...payload, action }))),
  );
  const property = fc.property(deliveries, ([event, body]) => {
    const { trigger } = outcomeOf(() => parseWebhookDelivery(event, body));
    if (trigger) expect(trigger.commit).toBe(sha);
  });
  fc.assert(property);
});

const ENTRIES = [
  { name: 'd/a', contents: 'text '.repeat(20) },
  { name: 'd/l', target: 'a' },
  { name: 'é', contents: '' },
];

async function unpacked(bytes) {
  const spool = new Spool(tmpdir(), MiB);
  const blobs = { writeMany: async (batch) => batch.map(() => undefined) };
  const options = { blobs, spool, limits: DEFAULT_LIMITS, maxSize: MiB, directory: '' };
  return unpackArchive(await spool.receive([bytes], SHA256, MiB), { ...options, signal: new AbortController().signal });
}

test('an entry of a zip that is refused unread raises no error afterwards', async () => {
  const bytes = await zip([{ name: 'link', target: 'a' }]);
  bytes.writeUInt32LE(MiB, bytes.indexOf('PK\x01\x02') + 24);
  // Vitest fails the run for an error that nobody listens for, and the second try gives one the time to come.
  for (let tries = 0; tries < 2; tries++)
    await expect(unpacked(bytes)).rejects.toEqual(failure(Code.ABORTED, 'a link in it is too long'));
});

test.each([
  ['tar', () => tar(ENTRIES)],
  ['tar.gz', async () => gzipSync(await tar(ENTRIES))],
  ['tar.zst', async () => zstd(await tar(ENTRIES))],
  ['zip', () => zip(ENTRIES)],
])('a damaged %s is unpacked, or is blamed on its origin', async (_, pack) => {
  const sound = await pack();
  expect(await unpacked(sound)).toEqual(tree({ d: { a: ENTRIES[0].contents, l: link('a') }, é: '' }).digest);
  const property = fc.asyncProperty(damagedBytes(fc.constant(sound)), async (bytes) => {
    await unpacked(bytes).catch((error) => expect(error).toEqual(failure(Code.ABORTED, 'cannot unpack the archive')));
  });
  await fc.assert(property, times(0.5));
});
