import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { MiB } from '../../../src/lib/units.ts';
import { longSleep, PROJECT } from '../../support/processes.ts';
import { thisTest } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';
import { workspaceContract } from './workspace-contract.ts';

describe.runIf(process.platform === 'linux')('recycled directories', () =>
  workspaceContract('recycled', { moreCases: evictionCases }),
);

describeWith(['snapshots', 'skopeo', 'git', 'g++'], 'containers', () => {
  const readQuota = 'cat /sys/fs/cgroup/cpu.max 2>/dev/null || cat /sys/fs/cgroup/cpu*/cpu.cfs_quota_us';
  workspaceContract('snapshotted', {
    isMachine: true,
    limits: [`${readQuota}; ls /sys/class/net`, [expect.stringMatching(/^50000\b/), 'lo']],
    moreCases: seccompCases,
  });
});

describeWith(['vm', 'skopeo', 'git'], 'virtual machines', () => {
  const countDefaultRoutes = 'n=0; while read -r _ to _; do [ $to != 00000000 ] || n=1; done </proc/net/route; echo $n';
  workspaceContract('vm', {
    isMachine: true,
    isSlow: true,
    limits: [`cat /sys/fs/cgroup/run/cpu.max; ${countDefaultRoutes}`, ['50000 100000', '0']],
  });
});

function evictionCases(fixture) {
  test('the workspace that was used longest ago is evicted with its processes, by count and by size', async () => {
    const { open, workDir } = await fixture.startProvider(thisTest, { maxWorkspaces: 2, cacheSize: 8 * MiB });
    const daemon = longSleep();
    const use = async (key, script = ':') => {
      const run = await open(thisTest, { key });
      await run.print(script);
      await run.release('done');
    };
    await use('first', `setsid -f sh -c 'exec ${daemon.command} >/dev/null 2>&1' | cat`);
    await use('second');
    await expect.poll(daemon.isRunning).toBe(true);
    await use('third');
    expect(daemon.isRunning()).toBe(false);
    await use('second', 'head -c 9000000 /dev/zero >~/large');
    expect(readdirSync(join(workDir, 'workspaces'))).toEqual([]);
  });
}

function seccompCases(fixture) {
  const runProbe = (run) => run.print('"$1/probe"', { args: [run.workspace.mirror] });
  beforeAll(() => {
    execFileSync('g++', ['-o', join(fixture.mirror, 'probe'), join(PROJECT, 'test/execution/worker/syscall-probe.cc')]);
  });

  test("the actions' seccomp filter is on new processes, and on those that another runner restored", async () => {
    const run = await (await fixture.startProvider(thisTest)).open(thisTest, { key: 'shared' });
    const expected = [
      ...['keyctl ENOSYS', 'bpf EPERM', 'perf_event_open EPERM', 'io_uring_setup ENOSYS'],
      ...['socket EAFNOSUPPORT', 'socket EINVAL', 'ioctl EPERM', 'ioctl EBADF', 'ptrace ESRCH', 'personality OK'],
    ];
    expect(await runProbe(run)).toEqual(expected);
    expect(await run.print(`echo '${run.workspace.mirror}/probe' >~/ask; cat ~/answer`)).toEqual(expected);
  });

  test('a runner with another filter starts cold, and says why', async () => {
    const provider = await fixture.startProvider(thisTest, { allowedSyscalls: ['ioctl'] });
    const run = await provider.open(thisTest, { key: 'shared' });
    expect(run.lines).toEqual([expect.stringMatching(/^starting cold, .* it is from another security profile$/)]);
    expect((await runProbe(run)).slice(4, 7)).toEqual(['socket EAFNOSUPPORT', 'socket EINVAL', 'ioctl EBADF']);
  });
}
