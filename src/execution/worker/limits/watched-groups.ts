import { writeFileSync } from 'node:fs';
import { listProcessIds, readProcessStat } from '../../../lib/linux/kernel-files.ts';
import { tryOrError } from '../../../lib/results.ts';
import { SECOND } from '../../../lib/units.ts';
import type { MeasuredUsage } from '../../../protocol/resource-usage.ts';
import { forceKill } from '../sandbox/processes.ts';
import { limitCpuWeight } from './cpu-priority.ts';
import type { OomCounter } from './oom.ts';
import type { GroupLimits, GroupSample, KernelIntervention, ProcessGroup, ProcessGroups } from './process-group.ts';
import { ProcessMemoryMeter } from './process-memory.ts';

/** The groups that are sampled within this time of each other share one listing of /proc. */
const LISTING_LIFETIME_MS = 5;
const CPU_SHARING_INTERVAL = SECOND;

/**
 * Finds each action's processes in /proc, for a worker that cannot use control groups. A process belongs to the group
 * of its parent or of its session's leader. In a PID namespace that finds them all, because orphans go to its init.
 */
export class WatchedGroups implements ProcessGroups {
  readonly description: string;
  readonly isKernelEnforced = false;
  readonly oomKills: OomCounter;
  /** The group of every process that has been seen, or undefined for one that belongs to no action. */
  readonly #owners = new Map<number, WatchedGroup | undefined>();
  #listedAt = 0;

  /** `reason` says why control groups are not in use. */
  constructor(reason: string, oomKills: OomCounter) {
    this.description = `by watching, since ${reason}`;
    this.oomKills = oomKills;
  }

  create(limits: GroupLimits): ProcessGroup {
    return new WatchedGroup(this, limits);
  }

  /** Whether any process belongs to an action other than `group`'s. */
  hasRivals(group: WatchedGroup): boolean {
    return [...this.#owners.values()].some((owner) => owner && owner !== group && owner.members.size > 0);
  }

  assign(pid: number, group: WatchedGroup | undefined): void {
    this.#owners.get(pid)?.members.delete(pid);
    this.#owners.set(pid, group);
    if (!group) return;
    group.members.add(pid);
    // If the machine runs out of memory, the kernel should kill an action rather than the worker or the server.
    tryOrError(() => writeFileSync(`/proc/${pid}/oom_score_adj`, '1000', { flag: 'r+' }));
  }

  /** Forgets the processes that have ended, and assigns the new ones. Only new processes have their status read. */
  refresh(): void {
    const now = performance.now();
    if (now - this.#listedAt < LISTING_LIFETIME_MS) return;
    // After a pause in watching, a known id may have passed to another process.
    const isStale = now - this.#listedAt > SECOND;
    const pids = new Set(listProcessIds());
    for (const [pid, group] of this.#owners) {
      if (pids.has(pid) && (group || !isStale)) continue;
      group?.members.delete(pid);
      this.#owners.delete(pid);
    }
    for (const pid of pids) {
      const stat = this.#owners.has(pid) ? undefined : readProcessStat(pid);
      // A process whose parent is not known yet is left for the next listing.
      if (!stat || (pids.has(stat.parent) && !this.#owners.has(stat.parent))) continue;
      this.assign(pid, this.#owners.get(stat.parent) ?? this.#owners.get(stat.session));
    }
    this.#listedAt = performance.now();
  }

  /** Drops a group's processes, whose ids may be reused before the next listing. */
  forget(group: WatchedGroup): void {
    for (const pid of group.members) this.#owners.delete(pid);
    group.members.clear();
  }

  async [Symbol.asyncDispose](): Promise<void> {}
}

class WatchedGroup implements ProcessGroup {
  readonly members = new Set<number>();
  readonly #groups: WatchedGroups;
  readonly #limits: GroupLimits;
  readonly #memory = new ProcessMemoryMeter();
  #oomKillsAtStart = 0;
  #usage = { peakMemoryBytes: 0, userTimeMs: 0, systemTimeMs: 0 };
  /** The CPU time of a recycled workspace's earlier commands. */
  #earlier = this.#usage;
  #sharedCpuAt = performance.now();

  constructor(groups: WatchedGroups, limits: GroupLimits) {
    this.#groups = groups;
    this.#limits = limits;
  }

  add(pid: number): void {
    this.#earlier = this.#usage;
    this.#oomKillsAtStart = this.#groups.oomKills();
    this.#groups.forget(this);
    this.#groups.assign(pid, this);
  }

  listProcesses(): number[] {
    // A short command has come and gone before the first listing, which is then not worth its time.
    const [only] = this.members;
    if (only && this.members.size === 1 && !readProcessStat(only)) this.#groups.forget(this);
    if (this.members.size > 0) this.#groups.refresh();
    return [...this.members];
  }

  sample(): GroupSample {
    const pids = this.listProcesses();
    let { userTimeMs, systemTimeMs } = this.#earlier;
    let processes = 0;
    for (const stat of pids.flatMap((pid) => readProcessStat(pid) ?? [])) {
      userTimeMs += stat.userTimeMs;
      systemTimeMs += stat.systemTimeMs;
      processes += stat.threads;
    }
    // The sum falls as the last processes end, since they take their children's time with them.
    if (userTimeMs + systemTimeMs > this.#usage.userTimeMs + this.#usage.systemTimeMs) {
      this.#usage = { peakMemoryBytes: 0, userTimeMs, systemTimeMs };
    }
    // A plain user cannot undo niceness, so a persistent worker would keep it for all its later actions.
    if (!this.#limits.isPersistent && performance.now() - this.#sharedCpuAt > CPU_SHARING_INTERVAL) {
      if (this.#groups.hasRivals(this)) limitCpuWeight(pids, this.#limits.cpus);
      this.#sharedCpuAt = performance.now();
    }
    return { memory: this.#memory.measure(pids), processes };
  }

  readUsage(): MeasuredUsage {
    return this.#usage;
  }

  /** The kernel does not say why it killed a process, so any failure is put down to it if its count of kills rose. */
  readIntervention(exitCode?: number): KernelIntervention | undefined {
    const wasKilled = Boolean(exitCode) && this.#groups.oomKills() > this.#oomKillsAtStart;
    return wasKilled ? 'outer-memory' : undefined;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    // The sandbox has killed all that it could find. Any process that is left had detached itself.
    for (const pid of this.listProcesses()) forceKill(pid);
    this.#groups.forget(this);
  }
}
