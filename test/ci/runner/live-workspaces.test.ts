import { randomUUID } from 'node:crypto';
import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { create } from '@bufbuild/protobuf';
import { beforeAll, expect, test } from 'vitest';
import { parseRunSettings } from '../../../src/ci/run-settings.ts';
import { SnapshottedWorkspaces } from '../../../src/ci/runner/machines/snapshotted-workspaces.ts';
import { LocalChunkCache } from '../../../src/ci/snapshots/chunk-store.ts';
import { ChunkedDisk } from '../../../src/ci/snapshots/chunked-disk.ts';
import { SNAPSHOT_CHUNK_SIZE } from '../../../src/ci/snapshots/chunks.ts';
import { Teardown } from '../../../src/lib/async/teardown.ts';
import { HOUR, MiB } from '../../../src/lib/units.ts';
import { AssignmentSchema, Runners } from '../../../src/protocol/proto/runs.ts';
import { RemoteInstance } from '../../../src/transport/client/remote-instance.ts';
import { Channel } from '../../../src/transport/grpc/channel.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { recordingLog, testServer } from '../../support/server.ts';

/*
 * These tests cover which run gets which state. Their machines are only real disks, on which each run appends its name,
 * because a container takes too long to start for so many cases. The workspaces' contract covers real machines.
 */

const scope = suiteScope();
let channel;
beforeAll(async () => {
  channel = scope.use(new Channel((await testServer({ scope })).grpcUrl));
});

const header = (property) => `x-buildbuddy-platform.${property}`;

/** Returns a server's list of snapshots, and a way to start runners that share it. */
function createFleet() {
  const snapshots = new Map();
  const remote = new RemoteInstance(channel);
  const call = remote.call.bind(remote);
  remote.call = async (method, request, signal) => {
    if (method !== Runners.method.addSnapshot) return call(method, request, signal);
    snapshots.set(request.snapshot.id, { ...request.snapshot, key: request.credential });
  };
  const saved = (id) => expect.poll(() => snapshots.has(id)).toBe(true);
  return { snapshots, saved, startRunner: (options) => startRunner(remote, snapshots, options) };
}

async function startRunner(remote, snapshots, { hasBazel = false, ...limits } = {}) {
  const directory = tempDir();
  const machines = new Set();
  let uploadsAllowed = Promise.resolve();
  let allowUploads = () => {};

  function createMachine(store, file) {
    const path = join(directory, `disk-${randomUUID()}`);
    const disk = new ChunkedDisk(store, file, path);
    const machine = {
      isPaused: false,
      failed: disk.failed,
      async exec({ script, name, onOutput }) {
        expect(machine.isPaused).toBe(false);
        if (script) return hasBazel && onOutput('stdout', Buffer.from('1\n'));
        const history = `${(await disk.read(0, 100)).toString().replaceAll('\0', '')} ${name}`.trim();
        await disk.write(0, Buffer.from(history));
        return history;
      },
      async pause() {
        machine.isPaused = true;
      },
      async unpause() {
        machine.isPaused = false;
      },
      measureMemory: async () => MiB,
      async capture() {
        const capture = disk.capture();
        const store = async (to) => ({
          disk: await uploadsAllowed.then(() => capture.store(to)),
          files: {},
          pages: {},
        });
        return { store, [Symbol.asyncDispose]: async () => capture[Symbol.dispose]() };
      },
      async [Symbol.asyncDispose]() {
        machines.delete(machine);
        disk[Symbol.dispose]();
        rmSync(path);
      },
    };
    machines.add(machine);
    return machine;
  }

  const prepare = async ({ settings }) => ({
    host: { image: settings.image ?? 'host' },
    boot: async (store) => createMachine(store, { size: SNAPSHOT_CHUNK_SIZE, chunks: [] }),
    restore: async (store, { disk }) => createMachine(store, disk),
    async [Symbol.asyncDispose]() {},
  });
  const chunks = await LocalChunkCache.open(join(directory, 'chunks'), 64 * MiB);
  const live = { maxCount: 4, maxBytes: 100 * MiB, idleMs: HOUR, ...limits };
  const provider = new SnapshottedWorkspaces({ prepare }, { directory, chunks, slots: 4, live, ...recordingLog() });
  const stop = async () => {
    allowUploads();
    await provider[Symbol.asyncDispose]();
  };
  thisTest.defer(stop);

  /** Runs to the end, and returns how the run started and the names of the runs whose state it then had. */
  async function run(name, { key = 'key', branch = 'main', headers = [], ending = 'done', lines = [], ...more } = {}) {
    const { signal = new AbortController().signal, snapshotKey } = more;
    const spec = { branch, headers: headers.map(header), env: { GIT_REPO_DEFAULT_BRANCH: 'main' } };
    const settings = parseRunSettings({ platform: {}, ...spec });
    const known = [...snapshots.values()].reverse();
    const assignment = create(AssignmentSchema, {
      ...{ invocationId: name, key, scope: key, credential: key, spec, snapshotKey },
      snapshots: known.filter((found) => found.key === key && found.id === (settings.fromSnapshot ?? found.id)),
    });
    const request = { assignment, spec: assignment.spec, settings, remote, signal, holdMirror: () => new Teardown() };
    const workspace = await provider.open({ ...request, printLine: (line) => lines.push(line) });
    const history = await workspace.exec({ name });
    await workspace.release(ending);
    const start = workspace.isLive ? 'live' : workspace.isWarm ? 'restored' : 'cold';
    return `${start}: ${history}`;
  }

  return {
    run,
    stop,
    directory,
    listPaused: () => [...machines].map(({ isPaused }) => isPaused),
    holdUploads() {
      uploadsAllowed = new Promise((resolve) => {
        allowUploads = resolve;
      });
    },
    allowUploads: () => allowUploads(),
  };
}

test("the next run gets the live workspace during its upload, and each snapshot has only its own run's state", async () => {
  const { startRunner, saved } = createFleet();
  const runner = await startRunner();
  runner.holdUploads();
  const lines = [];
  expect(await runner.run('a')).toBe('cold: a');
  expect(await runner.run('b', { lines })).toBe('live: a b');
  expect(lines).toEqual([expect.stringMatching(/^reused the live workspace of run a \(main\) in /)]);
  expect(await runner.run('c', { branch: 'topic' })).toBe('live: a b c');
  runner.allowUploads();
  await saved('c');

  const other = await startRunner();
  expect(await other.run('x', { headers: ['snapshot-key-override=a'] })).toBe('restored: a x');
  expect(await other.run('y')).toBe('restored: a b y');
  expect(await other.run('z', { branch: 'topic' })).toBe('restored: a b c z');
});

test("a branch's state reaches neither the default branch nor another, and a key's no other key", async () => {
  const { startRunner, saved } = createFleet();
  const { run } = await startRunner();
  await run('a');
  expect(await run('b', { branch: 'topic' })).toBe('live: a b');
  await saved('b');
  expect(await run('c', { branch: 'other' })).toBe('restored: a c');
  expect(await run('d')).toBe('restored: a d');
  expect(await run('e', { key: 'fork' })).toBe('cold: e');
});

test.each([
  ['is not to be saved', { branch: 'topic', headers: ['remote-snapshot-save-policy=none-available'] }],
  ['was interrupted', { ending: 'interrupted' }],
])('after a run that %s, the next gets a live copy of the snapshot without its changes', async (_, options) => {
  const { startRunner, saved } = createFleet();
  const { run } = await startRunner();
  await run('a');
  await saved('a');
  expect([await run('b', options), await run('c', options)]).toEqual(['live: a b', 'live: a c']);
});

test('a newer snapshot from another runner goes before the live workspace, unless the read policy says not', async () => {
  const { startRunner, snapshots, saved } = createFleet();
  const [here, there] = [await startRunner(), await startRunner()];
  await here.run('a');
  await saved('a');
  await there.run('b');
  await saved('b');
  snapshots.get('b').savedAt += HOUR;
  const unsaved = { ending: 'interrupted' };
  expect(await here.run('c', { ...unsaved, headers: ['snapshot-read-policy=local-first'] })).toBe('live: a c');
  expect(await here.run('d', unsaved)).toBe('restored: a b d');
});

test.each([
  ['memory', { headers: ['EstimatedMemory=1G'] }, 'restored: a b'],
  ['CPU', { headers: ['EstimatedCPU=1'] }, 'restored: a b'],
  ['network', { headers: ['network=off'] }, 'restored: a b'],
  ['image', { headers: ['container-image=docker://other'] }, 'cold: b'],
  ['encryption key', { snapshotKey: Buffer.alloc(32, 1) }, 'cold: b'],
])('a run with another %s does not get the live workspace', async (_, options, expected) => {
  const { run } = await createFleet().startRunner();
  await run('a');
  expect(await run('b', options)).toBe(expected);
});

test('a run that cannot have the live workspace takes an older snapshot, and does not wait for a newer', async () => {
  const { startRunner, saved } = createFleet();
  const { run, holdUploads } = await startRunner();
  await run('a');
  await saved('a');
  holdUploads();
  await run('b');
  expect(await run('c', { headers: ['network=off'] })).toBe('restored: a c');
});

test('a run that has no other snapshot waits for the save, until it is cancelled', async () => {
  const { run, holdUploads, allowUploads } = await createFleet().startRunner({ maxCount: 0 });
  holdUploads();
  await run('a');
  const [cancel, lines] = [new AbortController(), []];
  const [cancelled, patient] = [run('b', { signal: cancel.signal, lines }), run('c')];
  await expect.poll(() => lines).toEqual(['waiting for the snapshot a to be saved']);
  cancel.abort(new Error('cancelled'));
  await expect(cancelled).rejects.toThrow('cancelled');
  allowUploads();
  expect(await patient).toBe('restored: a c');
});

test("a run that follows at once stands in for a save with Bazel, but not for a branch's first, nor with `always`", async () => {
  const { startRunner, snapshots } = createFleet();
  const { run, stop } = await startRunner({ hasBazel: true });
  await run('first');
  await run('skipped');
  await run('always', { headers: ['remote-snapshot-save-policy=always'] });
  await run('base');
  expect(await run('topic', { branch: 'topic' })).toBe('live: first skipped always base topic');
  await stop();
  expect([...snapshots.keys()]).toEqual(['first', 'always', 'base', 'topic']);
});

test.each([
  ['count', { maxCount: 2 }, [true, true]],
  ['memory', { maxBytes: 2 * MiB }, [true, true]],
  ['time', { idleMs: 1 }, []],
])('live workspaces are paused, are bounded by %s, and go with the runner', async (_, limits, paused) => {
  const { startRunner, saved } = createFleet();
  const { run, stop, listPaused, directory } = await startRunner(limits);
  for (const key of ['a', 'b', 'c']) await run(key, { key }).then(() => saved(key));
  await expect.poll(listPaused).toEqual(paused);
  expect(await run('d', { key: 'a' })).toBe('restored: a d');
  await stop();
  expect(readdirSync(directory).sort()).toEqual(['chunks', 'snapshots']);
});
