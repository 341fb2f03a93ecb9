import { describe, expect, test } from 'vitest';
import { checkBranchName, parseRepo } from '../../../src/ci/git/git-names.ts';
import { parseRunSettings } from '../../../src/ci/run-settings.ts';
import { computeWorkspaceKeys } from '../../../src/ci/runs/specs.ts';
import { chooseSnapshot, shouldSaveSnapshot } from '../../../src/ci/snapshots/policy.ts';
import { DAY, GiB, MINUTE } from '../../../src/lib/units.ts';

/** Simulates runners that share a cache. `run` returns the name of the run whose snapshot it resumed. */
function createFleet(platform = {}) {
  const [remote, machines] = [new Map(), new Map()];
  let now = 0;
  return {
    wait: (ms) => (now += ms),
    run(name, own, { base = '', machine = 'A', headers = [] } = {}) {
      const local = machines.get(machine) ?? new Map();
      machines.set(machine, local);
      const [settings, branches] = [parseRunSettings({ platform, headers }), { current: own, base, default: 'main' }];
      const candidates = { local: [...local.values()], remote: [...remote.values()] };
      const resumed = chooseSnapshot(branches, candidates, { ...settings, now: ++now });
      if (resumed) local.set(resumed.branch, resumed);
      if (shouldSaveSnapshot(branches, resumed, settings))
        for (const place of [local, remote]) place.set(own, { name, branch: own, savedAt: now });
      return resumed?.name;
    },
  };
}

test('a run looks for its own branch, then its base, then the default, and saves only to its own', () => {
  const { run } = createFleet();
  const pull = (name) => run(name, 'users-ui', { base: 'users-api' });
  expect(run('main 1', 'main')).toBeUndefined();
  expect(run('api 1', 'users-api', { base: 'main' })).toBe('main 1');
  expect([pull('ui 1'), pull('ui 2')]).toEqual(['api 1', 'ui 1']);
  expect([run('api 2', 'users-api'), run('main 2', 'main')]).toEqual(['api 1', 'main 1']);
  expect(run('other', 'other', { base: 'no-snapshot' })).toBe('main 2');
});

test("a run with no branch resumes the default branch's snapshot, once there is one", () => {
  const { run } = createFleet();
  expect([run('first', ''), run('second', ''), run('main 1', 'main')]).toEqual([undefined, 'first', undefined]);
  expect([run('third', ''), run('fourth', '')]).toEqual(['main 1', 'main 1']);
});

describe('saving', () => {
  test.each([
    [undefined, ['main 2', 'first', 'first']],
    ['first-non-default-ref', ['main 2', 'first', 'first']],
    ['always', ['main 2', 'first', 'second']],
    ['none-available', ['main 2', 'main 2', 'main 2']],
  ])('with the policy %s, three runs of a branch resume %j', (policy, resumed) => {
    const { run } = createFleet(policy && { 'remote-snapshot-save-policy': policy });
    run('main 1', 'main');
    run('main 2', 'main');
    expect(['first', 'second', 'third'].map((name) => run(name, 'my-feature'))).toEqual(resumed);
  });

  test('none-available saves a branch that had nothing to resume', () => {
    const { run } = createFleet({ 'remote-snapshot-save-policy': 'none-available' });
    expect(['first', 'second', 'third'].map((name) => run(name, 'my-feature'))).toEqual([undefined, 'first', 'first']);
  });

  test('a header forces one save', () => {
    const { run } = createFleet();
    run('first', 'my-feature');
    run('forced', 'my-feature', { headers: ['x-buildbuddy-platform.remote-snapshot-save-policy=always'] });
    expect(run('third', 'my-feature')).toBe('forced');
  });
});

test.each([
  ['local-first', ['Main A', 'Main A', 'Main B']],
  ['newest', ['Main A', 'Main B', 'Main B']],
  ['local-only', [undefined, undefined, undefined]],
])('reading %s, new branches on one machine resume %j while main moves on another', (policy, resumed) => {
  const { run, wait } = createFleet({ 'snapshot-read-policy': policy, 'max-stale-fallback-snapshot-age': '1d' });
  run('Main A', 'main', { machine: 'B' });
  const first = run('', 'my-feature');
  run('Main B', 'main', { machine: 'B' });
  wait(20 * MINUTE);
  const second = run('', 'feature-2');
  wait(DAY);
  expect([first, second, run('', 'feature-3')]).toEqual(resumed);
});

test('a workspace key depends on the repository, the owner and the platform, and not on headers or a named snapshot', () => {
  const spec = { instanceName: '', repo: 'https://git.example/a/b', platform: { x: '1', y: '2' } };
  const computeKey = (change, owner = '') => computeWorkspaceKeys({ ...spec, ...change }, owner).key;
  const same = [
    computeKey({ repo: 'git@Git.Example:a/b.git' }),
    computeKey({ repo: 'https://me:secret@git.example/a/b/' }),
    computeKey({ platform: { y: '2', x: '1', 'snapshot-key-override': 'id' }, headers: ['x-buildbuddy-platform.x=3'] }),
  ];
  expect(same).toEqual([computeKey(), computeKey(), computeKey()]);
  const others = [
    computeKey(),
    computeKey({ repo: 'git.example/a/c' }),
    computeKey({ platform: {} }),
    computeKey({ instanceName: 'i' }),
    computeKey({}, 'alice'),
  ];
  expect(new Set(others).size).toBe(5);
});

test('settings are separated from routing properties, and an invalid setting is named in the error', () => {
  const platform = { EstimatedCPU: '4000m', EstimatedMemory: '4.5GB', Pool: 'large', 'recycle-runner': 'true' };
  expect(parseRunSettings({ platform, headers: [] })).toMatchObject({
    cpus: 4,
    memoryBytes: 4.5 * GiB,
    routing: [['Pool', 'large']],
  });
  for (const name of ['snapshot-read-policy', 'container-image', 'EstimatedCPU', 'snapshot-key-override'])
    expect(() => parseRunSettings({ platform: { [name]: '{-' }, headers: [] })).toThrow(`${name}: `);
});

test.each([
  '/srv/repo',
  '../repo',
  'file:///srv/repo',
  'file:/srv/repo',
  'ext::sh -c x',
  'fd::3',
  '--upload-pack=x',
  '-oProxyCommand=x:repo',
  'ssh://-oProxyCommand=x/repo',
  'https://git.example/a b',
])('%s is rejected as a repository address', (text) => expect(() => parseRepo(text)).toThrow('repo: '));

test.each(['-f', '--force', 'a..b', 'a b', 'a:b', 'a\nb', 'a.lock', '@{1}', 'HEAD', 'a/'])(
  '%j is rejected as a branch name',
  (name) => {
    expect(() => checkBranchName(name, 'branch')).toThrow('branch: ');
  },
);
