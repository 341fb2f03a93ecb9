import { accessSync, constants, mkdirSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { hasErrno } from '../../../lib/errors.ts';
import { findKernelField, readKernelLink, readProcessStat } from '../../../lib/linux/kernel-files.ts';
import { Cgroup, type CgroupVersion } from './cgroup.ts';
import { findOwnCgroup } from './cgroup-mounts.ts';

const CONTROLLERS = ['memory', 'pids', 'cpu'];
const ENABLE_CONTROLLERS = CONTROLLERS.map((name) => `+${name}`).join(' ');
/** The group to which Kiln's own processes move. */
const MAIN_GROUP = 'kiln-main';
const MAX_MOVE_TRIES = 5;
const WEIGHT_PER_CPU = 100;
const MAX_WEIGHT = 10_000;

export const CGROUP_V2: CgroupVersion = {
  name: 'cgroup v2',
  joinFile: 'cgroup.procs',

  openBase() {
    const own = findOwnCgroup();
    if (!own) throw new Error('no cgroup file system is mounted');
    // A worker that its server has restarted is already in the main group.
    const directory = basename(own) === MAIN_GROUP ? dirname(own) : own;
    const base = new Cgroup(() => directory);
    accessSync(directory, constants.W_OK);
    const available = base.read('cgroup.controllers').split(/\s/);
    const missing = CONTROLLERS.find((name) => !available.includes(name));
    if (missing) throw new Error(`the ${missing} controller is not delegated to ${directory}`);
    enableControllers(base, directory);
    return base;
  },

  configureParent(parent, { memory, cpus }) {
    setLimits(parent, memory, cpus);
    parent.write('cgroup.subtree_control', ENABLE_CONTROLLERS);
  },

  configure(group, { memory, processes, cpus }) {
    setLimits(group, memory, cpus);
    group.write('pids.max', processes);
  },

  readMemory(group) {
    const stat = group.read('memory.stat');
    return findKernelField(stat, 'anon') + findKernelField(stat, 'shmem');
  },

  readUsage(group) {
    const memory = group.read('memory.stat');
    const pageCache = findKernelField(memory, 'file') - findKernelField(memory, 'shmem');
    const cpu = group.read('cpu.stat');
    return {
      // Linux has `memory.peak` from version 5.19.
      peakMemoryBytes: Math.max(0, Number(group.read('memory.peak')) - pageCache),
      userTimeMs: findKernelField(cpu, 'user_usec') / 1000,
      systemTimeMs: findKernelField(cpu, 'system_usec') / 1000,
    };
  },

  readOomKill(group) {
    const events = group.read('memory.events');
    if (findKernelField(events, 'oom_kill') === 0) return undefined;
    // `oom` counts only the times that the group ran out of memory under its own limit.
    return findKernelField(events, 'oom') > 0 ? 'memory' : 'outer-memory';
  },
};

function setLimits(group: Cgroup, memory: number, cpus: number): void {
  group.write('memory.max', memory);
  // An action at its limit would otherwise swap instead of failing.
  group.writeIfPresent('memory.swap.max', 0);
  group.write('cpu.weight', Math.min(MAX_WEIGHT, Math.round(cpus * WEIGHT_PER_CPU)));
}

/**
 * Passes the controllers on to a group's children. Only the root group may do that while it has processes, so Kiln's
 * processes first move to a child. One of them may start another meanwhile, hence the retries.
 */
function enableControllers(base: Cgroup, directory: string): void {
  const isRoot = base.read('cgroup.type') === '';
  const main = base.child(MAIN_GROUP);
  for (let tries = 1; ; tries++) {
    const pids = isRoot ? [] : base.listProcesses();
    if (!pids.every(belongsToKiln)) throw new Error(`other programs share the control group ${directory}`);
    try {
      if (pids.length > 0) mkdirSync(`${directory}/${MAIN_GROUP}`, { recursive: true });
      for (const pid of pids) main.write('cgroup.procs', pid);
      base.write('cgroup.subtree_control', ENABLE_CONTROLLERS);
      return;
    } catch (error) {
      if (!hasErrno(error, 'EBUSY', 'ESRCH') || tries === MAX_MOVE_TRIES) throw error;
    }
  }
}

/** Whether a process is Node or descends from it, is a container's init, or has ended. A login shell is none of them. */
function belongsToKiln(pid: number): boolean {
  if (pid === 1 || !readProcessStat(pid)) return true;
  for (let each = pid; each > 0; each = readProcessStat(each)?.parent ?? 0) {
    if (readKernelLink(`/proc/${each}/exe`) === process.execPath) return true;
  }
  return false;
}
