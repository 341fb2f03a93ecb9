import { join } from 'node:path';
import { listKernelDirectory, readKernelLink, readProcessStat } from '../../../lib/linux/kernel-files.ts';
import { type Cgroup, type CgroupVersion, removeCgroupDirectory } from './cgroup.ts';
import { findOwnCgroup } from './cgroup-mounts.ts';
import { CGROUP_V1 } from './cgroup-v1.ts';
import { CGROUP_V2 } from './cgroup-v2.ts';
import type { GroupLimits, ProcessGroup, ProcessGroups } from './process-group.ts';

/**
 * The wrapper's script. It joins a group through each file before `--`, and executes the rest of its arguments, so
 * nothing of the action runs outside the group. It also tells the kernel to kill the action rather than the worker or
 * the server, should the machine run out of memory.
 */
const WRAPPER_SCRIPT =
  'while [ "$1" != -- ]; do echo 0 >"$1" || exit; shift; done; shift; echo 1000 >/proc/self/oom_score_adj; exec "$@"';

/**
 * A worker's group is named after its PID namespace, its pid and its start time. Those identify a process for good, so
 * another worker can tell when the group is abandoned.
 */
const PREFIX = `kiln-worker-${readKernelLink('/proc/self/ns/pid').replace(/\D/g, '')}-`;

/** Numbers the workers of this process. */
let workerCount = 0;

/**
 * Creates a control group for a worker's actions, inside the worker's own, and removes those of workers that crashed.
 * `total` applies to all actions together. Throws, with the reason, if the worker may not use control groups.
 */
export async function openControlGroups(total: Omit<GroupLimits, 'processes'>): Promise<ProcessGroups> {
  const version = findOwnCgroup('memory') ? CGROUP_V1 : CGROUP_V2;
  const base = version.openBase();
  await removeAbandonedGroups(base);
  const parent = base.child(`${PREFIX}${process.pid}-${readProcessStat(process.pid)?.startedAt}-${++workerCount}`);
  createOrUndo(parent, () => version.configureParent(parent, total));
  let count = 0;
  return {
    description: `with ${version.name}`,
    isKernelEnforced: true,
    create: (limits) => createGroup(version, parent.child(String(++count)), limits),
    [Symbol.asyncDispose]: () => parent.remove(),
  };
}

function createGroup(version: CgroupVersion, group: Cgroup, limits: GroupLimits): ProcessGroup {
  createOrUndo(group, () => version.configure(group, limits));
  const joinFiles = group.directories.map((directory) => join(directory, version.joinFile));
  return {
    wrapper: ['/bin/sh', '-c', WRAPPER_SCRIPT, 'kiln', ...joinFiles, '--'],
    // The wrapper adds itself.
    add() {},
    listProcesses: () => group.listProcesses(),
    sample: () => ({ memory: version.readMemory(group), processes: Number(group.read('pids.current')) }),
    readUsage: () => version.readUsage(group),
    readIntervention: () =>
      version.readOomKill(group) ?? (group.readField('pids.events', 'max') > 0 ? 'processes' : undefined),
    [Symbol.asyncDispose]: () => group.remove(),
  };
}

function createOrUndo(group: Cgroup, configure: () => void): void {
  try {
    group.create();
    configure();
  } catch (error) {
    group.remove().catch(() => {});
    throw error;
  }
}

/** Removes the groups in `base` of workers that have ended, and kills what still runs in them. */
export async function removeAbandonedGroups(base: Cgroup): Promise<void> {
  for (const directory of base.directories) {
    for (const name of listKernelDirectory(directory).filter((each) => each.startsWith(PREFIX))) {
      const [pid = 0, startedAt] = name.slice(PREFIX.length).split('-').map(Number);
      if (readProcessStat(pid)?.startedAt === startedAt) continue;
      // The group may be another user's, or another worker may be removing it too.
      await removeCgroupDirectory(join(directory, name)).catch(() => {});
    }
  }
}
