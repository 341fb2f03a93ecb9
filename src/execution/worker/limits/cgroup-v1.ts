import { findKernelField } from '../../../lib/linux/kernel-files.ts';
import { Cgroup, type CgroupVersion } from './cgroup.ts';
import { findOwnCgroup } from './cgroup-mounts.ts';

const SHARES_PER_CPU = 1024;
const MAX_SHARES = 262_144;
/** The kernel charges memory in batches, so a group that reached its limit may show a peak just below it. */
const AT_LIMIT = 0.95;

export const CGROUP_V1: CgroupVersion = {
  name: 'cgroup v1',
  // A thread that moves itself through `tasks` avoids the system-wide lock that `cgroup.procs` takes, which can cost
  // milliseconds. The shell that joins has only one thread.
  joinFile: 'tasks',

  openBase: () =>
    new Cgroup((controller) => {
      const directory = findOwnCgroup(controller);
      if (!directory) throw new Error(`the ${controller} controller is not mounted`);
      return directory;
    }),

  configureParent(parent, { memory, cpus }) {
    // Before Linux 5.11, a group's limit covers its children only on request.
    parent.write('memory.use_hierarchy', 1);
    setLimits(parent, memory, cpus);
  },

  configure(group, { memory, processes, cpus }) {
    setLimits(group, memory, cpus);
    group.write('pids.max', processes);
  },

  readMemory(group) {
    const stat = group.read('memory.stat');
    return findKernelField(stat, 'rss') + findKernelField(stat, 'shmem');
  },

  readUsage(group) {
    const stat = group.read('memory.stat');
    const pageCache = findKernelField(stat, 'cache') - findKernelField(stat, 'shmem');
    // Only the total is exact. The kernel splits it into user and system time by sampling.
    const totalMs = Number(group.read('cpuacct.usage')) / 1e6;
    const ticks = group.read('cpuacct.stat');
    const systemTicks = findKernelField(ticks, 'system');
    const systemTimeMs = systemTicks && (totalMs * systemTicks) / (systemTicks + findKernelField(ticks, 'user'));
    const peakMemoryBytes = Math.max(0, Number(group.read('memory.max_usage_in_bytes')) - pageCache);
    return { peakMemoryBytes, userTimeMs: totalMs - systemTimeMs, systemTimeMs };
  },

  readOomKill(group) {
    // Version 1 does not say whose limit caused a kill, so the group's peak has to tell.
    if (hasOomKill(group)) return hasPeakedAtLimit(group) ? 'memory' : 'outer-memory';
    if (!hasPeakedAtLimit(group)) return undefined;
    // The page cache fills a group to its limit harmlessly. Resetting the peak keeps that from explaining a later kill.
    group.write('memory.max_usage_in_bytes', 0);
    // A kill may have come just before the reset.
    return hasOomKill(group) ? 'memory' : undefined;
  },
};

function hasOomKill(group: Cgroup): boolean {
  return group.readField('memory.oom_control', 'oom_kill') > 0;
}

function hasPeakedAtLimit(group: Cgroup): boolean {
  return Number(group.read('memory.max_usage_in_bytes')) >= AT_LIMIT * Number(group.read('memory.limit_in_bytes'));
}

function setLimits(group: Cgroup, memory: number, cpus: number): void {
  group.write('memory.limit_in_bytes', memory);
  // This bounds memory and swap together. Otherwise an action at its limit would swap instead of failing.
  group.writeIfPresent('memory.memsw.limit_in_bytes', memory);
  group.write('cpu.shares', Math.min(MAX_SHARES, Math.round(cpus * SHARES_PER_CPU)));
}
