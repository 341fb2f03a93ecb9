import type { MeasuredUsage } from '../../../protocol/resource-usage.ts';

/** The limits that apply to an action's processes, as opposed to its files. */
export interface GroupLimits {
  readonly memory: number;
  /** The number of processes and threads. */
  readonly processes: number;
  /** The action's weight when actions compete for CPU time. It is 1 unless the action gives an estimate. */
  readonly cpus: number;
  /** Whether the processes go on to serve other actions, so that nothing irreversible may be done to them. */
  readonly isPersistent?: boolean;
}

/** What an action's processes hold at one moment. */
export interface GroupSample {
  /** The bytes that the kernel cannot reclaim: anonymous and shared memory, but not the page cache. */
  readonly memory: number;
  readonly processes: number;
}

/**
 * What the kernel did to a group: it enforced one of the group's limits, or it killed a process because something
 * larger than the group, such as the machine, ran out of memory.
 */
export type KernelIntervention = 'memory' | 'processes' | 'outer-memory';

/** The part of a `ProcessGroup` that a sandbox needs to start a command in it. */
export interface GroupEntry {
  /**
   * A command line that joins the group and then executes the arguments that follow it, if the group needs one. It is a
   * shell, so it changes the environment.
   */
  readonly wrapper?: readonly [string, ...string[]];
  /** Adds a process that was just started in a session of its own, with all that it will start. */
  add(pid: number): void;
}

/** All the processes of one action or warm workspace. Disposing of a group kills them. */
export interface ProcessGroup extends GroupEntry, AsyncDisposable {
  listProcesses(): readonly number[];
  sample(): GroupSample;
  /** Returns the usage since the group was created. Its peak is 0 unless the kernel tracks one. */
  readUsage(): MeasuredUsage;
  /** `exitCode` is given once the command has ended. */
  readIntervention(exitCode?: number): KernelIntervention | undefined;
}

/** Creates process groups, which are control groups if the worker may use them, and are watched in /proc otherwise. */
export interface ProcessGroups extends AsyncDisposable {
  /** Says how limits are enforced: "with cgroup v2", or "by watching, since …". */
  readonly description: string;
  readonly isKernelEnforced: boolean;
  create(limits: GroupLimits): ProcessGroup;
}
