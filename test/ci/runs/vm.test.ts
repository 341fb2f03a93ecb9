import { readdirSync, readFileSync, realpathSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { LocalChunkCache, SnapshotChunkStore } from '../../../src/ci/snapshots/chunk-store.ts';
import { loadSnapshotManifest, storeSnapshotManifest, WORKSPACE_KIND_KEY } from '../../../src/ci/snapshots/manifest.ts';
import { MiB } from '../../../src/lib/units.ts';
import { Runners, Runs } from '../../../src/protocol/proto/runs.ts';
import { CasClient } from '../../../src/transport/client/cas-client.ts';
import { RemoteInstance } from '../../../src/transport/client/remote-instance.ts';
import { Channel } from '../../../src/transport/grpc/channel.ts';
import { blob } from '../../support/blobs.ts';
import { digestText } from '../../support/builds.ts';
import { IS_ROOT, kiln, plainUser, processTable } from '../../support/processes.ts';
import { leaseRun } from '../../support/run-leases.ts';
import { remote, repository, runnerProcess, startRemote, VM_RUNNER_FLAGS } from '../../support/runs.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith, TEST_KERNEL } from '../../support/tools.ts';

/* The contract in test/ci/runner covers what virtual machines have in common with containers. */

const LONG = { timeout: 900_000 };
const CACHE_SIZE = 192 * MiB;
const BALLAST_SIZE = 24 * MiB;
const GARBAGE_SIZE = 80 * MiB;
const SMALL = ['EstimatedCPU=1', 'EstimatedMemory=384M'].map((limit) => `--runner_exec_properties=${limit}`);

/**
 * The first run leaves a process that runs each line written to ~/ask, random data that is only in memory, and more
 * random data that it has deleted. Then it sets the clock back, so that a resumed guest cannot be right by chance.
 */
const FIRST_SCRIPT = `mkfifo ~/ask ~/answer
  setsid -f bash -c 'while read -r line <~/ask; do eval "$line" >~/answer; done' </dev/null &>/dev/null
  echo 'n=41; echo $n' >~/ask; cat ~/answer
  head -c ${BALLAST_SIZE} /dev/urandom >/dev/shm/ballast; cksum /dev/shm/ballast >~/sum
  head -c ${GARBAGE_SIZE} /dev/urandom >/dev/shm/garbage; head -c 8M /dev/shm/garbage >~/garbage; sync
  rm /dev/shm/garbage ~/garbage
  sudo -n install -o 12 -g 34 a.txt /usr/local/installed; stat -c %u:%g /usr/local/installed
  mkdir ~/mounted; mount -t tmpfs tmpfs ~/mounted; unshare --user true; uname -r; cat a.txt
  date -s 2020-01-01 >/dev/null`;

/**
 * As root, the test starts its runners as `nobody`. Some hosts keep FUSE and tun for root, unlike Debian's default, so
 * the runner gets device nodes of its own in a private mount namespace. That namespace lets go of other tests' mounts.
 */
const AS_NOBODY = `
  findmnt -rno TARGET | grep /kiln-test- | xargs -r -n 1 umount --lazy 2>/dev/null || :
  mount -t tmpfs -o mode=755 tmpfs "$0"; cd "$0"
  mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
  mknod -m 666 tun c 10 200; mount --bind tun /dev/net/tun
  mkdir kernel; mount --bind "$1" kernel
  shift; cd /; exec setpriv --reuid=65534 --regid=65534 --clear-groups "$@"`;

function countChunkBytes({ workDir }) {
  const chunks = join(workDir, 'chunks');
  return readdirSync(chunks).reduce((sum, name) => sum + statSync(join(chunks, name)).size, 0);
}

/** Lists the processes that a runner has started for its machines. */
function listHelpers({ workDir }) {
  return processTable().filter(({ pid }) => {
    try {
      return readFileSync(`/proc/${pid}/environ`, 'utf8').includes(`=${workDir}/scratch/`);
    } catch {
      return false;
    }
  });
}

/** Waits until a runner has saved a run's snapshot, and returns the sizes that it logs. */
async function waitForSave(runner, { id }) {
  const line = new RegExp(`.*"snapshot":"${id}".*\n`);
  return JSON.parse(line.exec(await runner.printed(line, 'stderr'))[0]);
}

describeWith(['vm', 'git'], 'a virtual machine of a runner that is not root', () => {
  const scope = suiteScope();
  let server;
  let repo;
  let user;
  let first;
  let firstRun;
  let snapshot;

  const run = (script, ...flags) => remote(server, repo, ...SMALL, ...flags, '--script', script);
  function startRunner(flags, options) {
    if (!IS_ROOT) return runnerProcess(server, [...VM_RUNNER_FLAGS, ...flags], options);
    const place = tempDir(scope);
    return runnerProcess(server, [...VM_RUNNER_FLAGS, '--vm-kernel', join(place, 'kernel/vmlinuz'), ...flags], {
      wrapper: ['unshare', '--mount', 'sh', '-ec', AS_NOBODY, place, dirname(TEST_KERNEL)],
      user: { ...user, ids: undefined },
      env: { HOME: '/nonexistent' },
      ...options,
    });
  }

  beforeAll(async () => {
    server = await testServer({ scope, maxSize: CACHE_SIZE });
    repo = repository({ scope });
    user = plainUser(scope);
    first = await startRunner([], { scope });
    expect(readFileSync(`/proc/${first.child.pid}/status`, 'utf8')).toMatch(/^Uid:\t[1-9].*^CapEff:\t0+$/ms);
    const args = ['remote', '--remote', server.grpcUrl, ...SMALL, '--script', FIRST_SCRIPT];
    firstRun = await kiln(args, { cwd: repo.path, scope }).exited;
    [firstRun.id] = /(?<=\/invocation\/)[\w-]{36}/.exec(firstRun.stderr) ?? [];
    expect(firstRun.code, firstRun.stderr).toBe(0);
    snapshot = await waitForSave(first, firstRun);
    await first.stop();
  }, LONG.timeout);

  test('runs a script as root in a kernel of its own, and says that it is emulated', () => {
    const release = realpathSync(TEST_KERNEL).replace(/.*vmlinuz-/, '');
    expect(firstRun.stdout).toBe(`41\n12:34\n${release}\none\n`);
    expect(firstRun.stderr).toMatch(/uses virtual machines .* software emulation/);
    expect([listHelpers(first), readdirSync(first.workDir).includes('scratch')]).toEqual([[], false]);
  });

  test('is saved without the memory and the files that it has freed', () => {
    expect(snapshot.bytes).toBeGreaterThan(BALLAST_SIZE);
    expect(snapshot.bytes).toBeLessThan(BALLAST_SIZE + GARBAGE_SIZE);
  });

  test('is resumed twice on a second runner, with its processes, the time and new random numbers', LONG, async () => {
    const second = await startRunner(['--live-workspaces', '0']);
    const script = `echo 'echo $((++n)) $SRANDOM$SRANDOM $EPOCHSECONDS' >~/ask; cat ~/answer`;
    const resume = async (steps, ...flags) => {
      const startedAt = Date.now();
      const ended = await run(steps, '--skip_auto_checkout', `--run_from_snapshot=${firstRun.id}`, ...flags);
      expect(ended.code, ended.stderr).toBe(0);
      expect(ended.stderr).toContain(`resumed the snapshot ${firstRun.id}`);
      const [count, random, seconds] = ended.stdout.split(/\s/);
      expect(count).toBe('42');
      expect(Number(seconds)).toSatisfy((time) => time >= startedAt / 1000 - 60 && time <= Date.now() / 1000 + 60);
      return { ...ended, random };
    };

    const left = await resume(script);
    const fetched = countChunkBytes(second);
    expect(fetched).toBeLessThan(snapshot.bytes - BALLAST_SIZE / 2);

    const save = '--remote_run_header=x-buildbuddy-platform.remote-snapshot-save-policy=always';
    const right = await resume(`${script}; cksum /dev/shm/ballast | cmp - ~/sum`, save);
    expect(right.random).not.toBe(left.random);
    expect(countChunkBytes(second) - fetched).toBeGreaterThan(BALLAST_SIZE / 2);
    expect((await waitForSave(second, right)).uploadedBytes).toBeLessThan(snapshot.bytes / 4);
  });

  test(
    'starts again cold if its memory is evicted, and leaves nothing once a killed runner is back',
    LONG,
    async () => {
      const runner = await startRunner([]);
      // The test tells the script to go on through the mirror, which is the one directory that a guest sees change.
      const script = `echo started; until [ -e /mirror/evicted ]; do sleep 0.2; done
        if [ -e /dev/shm/ballast ]; then cksum /dev/shm/ballast; fi; echo waiting; sleep 900`;
      const flags = ['--skip_auto_checkout', `--run_from_snapshot=${firstRun.id}`, '--disable_retry'];
      const waiting = startRemote(server, repo, ...SMALL, ...flags, '--script', script);
      await waiting.printed(/started\n/);
      for (let size = 0; size < 1.5 * CACHE_SIZE; size += 2 * MiB) await server.client.put(blob(2 * MiB));
      const mirrors = join(runner.workDir, 'mirrors');
      writeFileSync(join(mirrors, ...readdirSync(mirrors), 'evicted'), '');
      expect(await waiting.printed(/waiting\n/), waiting.stderr).toBe('started\nstarted\nwaiting\n');
      await expect.poll(() => waiting.stderr).toMatch(/the warm workspace failed: .* evicted.*starting cold/s);

      expect(listHelpers(runner).filter(({ args }) => args.startsWith('qemu'))).not.toEqual([]);
      runner.child.kill('SIGKILL');
      await runner.exited;
      await startRunner([], { workDir: runner.workDir });
      await expect.poll(() => listHelpers(runner)).toEqual([]);
      expect(readdirSync(join(runner.workDir, 'scratch/vm')).sort()).toEqual(['initramfs', 'kernel']);
      expect((await waiting.exited).code).toBe(1);
    },
  );
});

describeWith(['vm'], 'a runner that is to have virtual machines', () => {
  test('says what is wrong with its kernel', async () => {
    const flags = ['--work-dir', tempDir(), ...VM_RUNNER_FLAGS, '--vm-kernel', '/etc/passwd'];
    expect(await kiln(['runner', '--remote', 'grpc://127.0.0.1:1', ...flags]).exited).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/cannot run virtual machines here: \/etc\/passwd is not an x86 Linux kernel/),
    });
  });
});

test("a container's snapshot and a virtual machine's neither displace nor pass for each other", async () => {
  const server = await testServer();
  const channel = new Channel(server.grpcUrl);
  thisTest.defer(() => channel[Symbol.dispose]());
  const store = new SnapshotChunkStore(
    await LocalChunkCache.open(tempDir(), MiB),
    new CasClient(new RemoteInstance(channel)),
  );
  const hosts = { '': { CPU: 'same' }, vm: { CPU: 'same', [WORKSPACE_KIND_KEY]: 'vm' } };

  /** Acts as a runner of one kind that saves a snapshot. Returns the ids of those that it was offered. */
  async function runAndSave(snapshotKind) {
    await server.client.call(Runs.method.startRun, {
      repo: 'https://git.example/app',
      branch: 'main',
      steps: ['true'],
    });
    const lease = await leaseRun(server, 'runner');
    const { credential, snapshots } = await lease.begin({ snapshotKind });
    const contents = { host: hosts[snapshotKind], disk: { size: 0, chunks: [] }, files: {}, pages: {} };
    const digest = await storeSnapshotManifest(store, contents);
    await server.client.call(Runners.method.addSnapshot, {
      credential,
      snapshot: { manifest: digestText({ digest }) },
    });
    return { id: await lease.finish(), digest, offered: snapshots.map(({ id }) => id) };
  }

  const container = await runAndSave('');
  const vm = await runAndSave('vm');
  expect([vm.offered, (await runAndSave('')).offered, (await runAndSave('vm')).offered]).toEqual([
    [],
    [container.id],
    [vm.id],
  ]);
  for (const [{ digest }, host] of [
    [container, hosts.vm],
    [vm, hosts['']],
  ])
    await expect(loadSnapshotManifest(store, digest, host)).rejects.toThrow('it is from another kind of workspace');
});
