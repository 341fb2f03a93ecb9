import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { isTriggeredBy } from '../../../src/ci/workflows/file/actions.ts';
import { readWorkflow } from '../../../src/ci/workflows/file/read.ts';
import { createWorkflowRunSpec } from '../../../src/ci/workflows/run-specs.ts';
import { HOUR, MINUTE } from '../../../src/lib/units.ts';
import { kiln } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';

const FILE = `plugins: [{path: ignored}]
x_templates:
  - &base
    os: darwin
    triggers:
      push: {branches: ["*", "!wip/*"], tags: [v*]}
      pull_request: {branches: [main]}
  - &linux {os: linux, self_hosted: y}
actions:
  - name: Test
    <<: *base
    <<: *linux
    bazel_commands: ["--batch test //...", "bazelisk run :x"]
  - name: Everything
    triggers:
      pull_request:
        branches: ["release/*"]
        types: [approved]
        merge_with_base: no
        merge_with_base_interval: 5h
      schedule: {crons: ["0  3 * * 0"]}
    arch: arm64
    self_hosted: true
    pool: macs
    container_image: ubuntu-22.04
    resource_requests: {cpu: 8000m, memory: 16GB, disk: 50GB}
    user: root
    env: {COUNT: 010, FLAG: yes, EMPTY: }
    timeout: 1h30m
    git_fetch_depth: 5
    git_clean_exclude: [out]
    bazel_workspace_dir: sub
    platform_properties: {snapshot-read-policy: local-first}
    allow_concurrent_runs_on_branches: []
    priority: -3
    steps:
      - run: |
          one
          two
`;

const listProblems = (text) =>
  readWorkflow(text).problems.map(({ line, severity, message }) => `${line} ${severity} ${message}`);
const fileWithFields = (fields) => `actions:\n  - name: A\n    steps: [{run: x}]\n    ${fields}\n`;

function writeWorkflowFile(contents) {
  const path = join(tempDir(), 'buildbuddy.yaml');
  writeFileSync(path, contents);
  return path;
}

test('every field is read, with anchors, and the last of several merges wins', () => {
  const { actions } = readWorkflow(FILE);
  expect(actions[0]).toMatchObject({
    steps: ['bazel --batch test //...', 'bazelisk run :x'],
    platform: { OSFamily: 'linux', Pool: 'workflows' },
    triggers: { pullRequest: { mergeWithBase: true, types: ['opened', 'synchronize', 'reopened', 'edited'] } },
  });
  expect(actions[1]).toEqual({
    name: 'Everything',
    triggers: {
      pullRequest: {
        branches: ['release/*'],
        types: ['approved'],
        mergeWithBase: false,
        mergeWithBaseInterval: 3 * HOUR,
      },
      schedule: { crons: ['0 3 * * 0'] },
    },
    steps: ['one\ntwo\n'],
    env: { COUNT: '010', FLAG: 'yes', EMPTY: '' },
    platform: {
      Arch: 'arm64',
      Pool: 'macs',
      dockerUser: 'root',
      'snapshot-read-policy': 'local-first',
      EstimatedCPU: '8000m',
      EstimatedMemory: '16GB',
      EstimatedFreeDiskBytes: '50G',
    },
    imageName: 'ubuntu-22.04',
    timeoutMs: 90 * MINUTE,
    fetchDepth: 5,
    cleanExclude: ['out'],
    workingDirectory: 'sub',
    priority: -3,
    concurrentOn: [],
  });
  const listTriggered = (event) => actions.filter((action) => isTriggeredBy(action, event)).map(({ name }) => name);
  expect(listTriggered({ kind: 'pull-request', base: 'release/1', types: ['opened'] })).toEqual([]);
  expect(listTriggered({ kind: 'pull-request', base: 'release/1', types: ['approved'] })).toEqual(['Everything']);
  expect(listTriggered({ kind: 'schedule', crons: ['0 3 * * 0'] })).toEqual(['Everything']);
});

test.each([
  ['bazel_commands: [test]', '4 error an action cannot have both steps and bazel_commands'],
  ['timeout: soon', /^4 error .*"soon"/],
  ['os: windows', /^4 error unknown value "windows"/],
  ['resource_requests: {memory: lots}', /^4 error .*"lots"/],
  ['bazel_workspace_dir: ../up', /^4 error .*below the repository's root/],
  ['env: {"A B": c}', /^4 error .*"A B" is not a valid variable name/],
  ['platform_properties: {snapshot-read-policy: oldest}', /^4 error snapshot-read-policy/],
  ['triggers: {pull_request: {branches: [a], types: [closed]}}', /^4 error unknown type "closed"/],
  ['triggers: {schedule: {crons: ["*/5 * * * *"]}}', /more often than every 15 minutes/],
  ['triggers: {schedule: {crons: ["0,50 0,23 * * *"]}}', /more often than every 15 minutes/],
  ['triggers: {schedule: {crons: ["0 0 30 2 *"]}}', /never fires/],
  ['triggers: {schedule: {crons: ["0 0 * * * *"]}}', /five fields/],
  ['triggers: {schedule: {crons: ["61 * * * *"]}}', /is not a schedule: .*61/],
  ['triggers: {push: {branches: [*]}}', '4 error a lone * must be in quotes'],
  ['triggers: {push: {branches: [!main ]}}', /^4 error .*starts with ! in quotes/],
  ['env: {A: !read-file /etc/hostname}', /^4 error YAML reads !read-file as a tag/],
  [
    'platform_properties: {init-dockerd: true, dockerNetwork: bridge}',
    /^4 warning only a runner that offers init-dockerd/,
  ],
  ['resource_requests: {disk: 150GB}', /^4 warning the disk is capped at 100G/],
  ['triggers: {push: {}}', /^4 warning with no branches or tags/],
  ['container_imag: x', '4 warning unknown key "container_imag"; did you mean container_image?'],
  ['git_fetch_filters: ["tree:0"]', /^4 notice git_fetch_filters has no effect/],
])('"%s" is reported at its line', (fields, expected) => {
  expect(listProblems(fileWithFields(fields))).toEqual([
    typeof expected === 'string' ? expected : expect.stringMatching(expected),
  ]);
  expect(readWorkflow(fileWithFields(fields)).actions === undefined).toBe(
    listProblems(fileWithFields(fields))[0].includes(' error '),
  );
});

test.each([
  ['triggers: {push: {branches: [a]}}', undefined, 1],
  ['triggers: {pull_request: {branches: [a]}}', undefined, 0],
  ['git_fetch_depth: 1\n    triggers: {pull_request: {branches: [a]}}', undefined, 1],
  ['git_fetch_depth: 1\n    triggers: {pull_request: {branches: [a]}}', { number: 1, base: 'a' }, 0],
])('with "%s" and the pull request %j, a run fetches to the depth %i', (fields, pull, depth) => {
  const [action] = readWorkflow(fileWithFields(fields)).actions;
  expect(createWorkflowRunSpec({}, action, { branch: 'a', pull }).fetchDepth).toBe(depth);
});

test('names are required and differ, and aliases cannot blow a file up', () => {
  expect(
    listProblems(
      'actions:\n- steps: [{run: x}]\n- {name: a, steps: [{run: x}]}\n- {name: A, steps: [{run: x}]}\n- name: b',
    ),
  ).toEqual([
    '2 error name is required: text',
    '4 error another action has the name "A"',
    '5 error there is nothing to run: give it steps',
  ]);
  const levels = Array.from({ length: 30 }, (_, n) => `l${n + 1}: &l${n + 1} {<<: [*l${n}, *l${n}]}`);
  expect(listProblems(['l0: &l0 {name: a}', ...levels, 'actions: [*l30]'].join('\n'))).toEqual([
    expect.stringContaining('too complex'),
  ]);
});

describe('kiln workflow', () => {
  const run = (...args) => kiln(['workflow', ...args]).exited;

  test.each([
    ['a byte-order mark and CRLF', `\ufeff${FILE.replaceAll('\n', '\r\n')}`],
    ['UTF-16', Buffer.from(`\ufeff${FILE}`, 'utf16le')],
    ['UTF-16 the other way round', Buffer.from(FILE, 'utf16le').swap16()],
  ])('lint takes a file with %s', async (_, contents) => {
    expect(await run('lint', writeWorkflowFile(contents))).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('is valid, with 2 actions.'),
    });
  });

  test('lint says that a file has no actions, and fails for a broken one', async () => {
    const [empty, broken] = [
      writeWorkflowFile('remote_cache: {enabled: true}\n'),
      writeWorkflowFile(fileWithFields('priority: high')),
    ];
    expect(await run('lint', empty)).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('the file has no actions'),
    });
    expect(await run('lint', broken)).toMatchObject({
      code: 1,
      stdout: expect.stringContaining(`${broken}:4:15: error: `),
    });
  });

  test('match prints the actions that would run', async () => {
    const path = writeWorkflowFile(FILE);
    const asked = [
      ['--push', 'main'],
      ['--push', 'wip/x'],
      ['--tag', 'v1'],
      ['--pull-request', 'release/2', '--type', 'approved'],
      [],
    ];
    const answers = await Promise.all(asked.map((flags) => run('match', path, ...flags)));
    expect(answers.map(({ code, stdout }) => [code, stdout])).toEqual([
      [0, 'Test\n'],
      [0, ''],
      [0, 'Test\n'],
      [0, 'Everything\n'],
      [1, ''],
    ]);
  });
});
