import { statSync, utimesSync } from 'node:fs';
import type { KilnError } from '../../../lib/errors.ts';
import { findKernelField, readKernelFile } from '../../../lib/linux/kernel-files.ts';
import type { MeasuredUsage } from '../../../protocol/resource-usage.ts';
import type { ActionDirectory } from '../action-directories.ts';
import { forceKill } from '../sandbox/processes.ts';
import type { SandboxLaunch } from '../sandbox/sandbox.ts';
import type { LimitRequest } from './action-limits.ts';
import { explainEviction, explainExcess, type ResourceAllowance } from './blame.ts';
import { RESOURCES, type Resource, type Resources } from './capacity.ts';
import { DiskMeter, type DiskUsage } from './disk-meter.ts';
import { GroupSampler } from './group-sampler.ts';
import { workerExhaustedError } from './limit-errors.ts';
import type { GroupEntry, ProcessGroup, ProcessGroups } from './process-group.ts';
import { type ScanBudget, ScanPacer } from './scan-pacer.ts';

/** What a monitor needs of the worker's `Limiter`. */
export interface MonitorHost {
  readonly groups: ProcessGroups;
  /** Chooses the limits for a run that is about to start, and makes sure that the monitor is polled. */
  admit(request: LimitRequest): ResourceAllowance;
  /** How much free space anyone has consumed so far. Freeing space does not lower it. */
  readonly consumed: DiskUsage;
  /** Brings `consumed` up to date, and tells every monitor if the disk is full. */
  checkDisk(): void;
  remove(monitor: ResourceMonitor): void;
}

/** What a monitor found out about a run. */
export interface RunReport {
  readonly usage: MeasuredUsage;
  readonly diskLimit: number;
  /** Why the command was killed, or why its outputs cannot be trusted. */
  readonly violation?: KilnError;
}

/**
 * A directory is `staging` its inputs, `running` a command and `uploading` its outputs. A warm workspace is then `pooled`
 * until it stages the next action. One that has `ended` only waits for its processes and files to go.
 */
type MonitorState = 'staging' | 'running' | 'uploading' | 'pooled' | 'ended';

/** What a monitor has from its first run on. */
interface Watch {
  readonly group: ProcessGroup;
  readonly sampler: GroupSampler;
  readonly meter: DiskMeter;
  readonly pacer: ScanPacer;
  /** The memory limit of the first run, which the group keeps. */
  readonly groupMemory: number;
  readonly consumedAtStart: number;
  /** The allowance of the latest run. */
  allowance: ResourceAllowance;
}

/**
 * Limits what runs in one directory: a single action, or a warm workspace's actions in turn. It owns the directory and
 * the process group, and counts against the worker's capacity until it has removed them.
 */
export class ResourceMonitor implements AsyncDisposable {
  readonly directory: ActionDirectory;
  readonly #host: MonitorHost;
  #state: MonitorState = 'staging';
  #watch: Watch | undefined;
  /** Aborts the current run's command, or discards the workspace from its pool. */
  #onStop: (() => void) | undefined;
  #violation: KilnError | undefined;
  #sawFullDisk = false;
  #stagedAt = 0;

  constructor(directory: ActionDirectory, host: MonitorHost) {
    this.directory = directory;
    this.#host = host;
  }

  get state(): MonitorState {
    return this.#state;
  }

  get isScanUrgent(): boolean {
    return this.#watch?.pacer.isUrgent ?? false;
  }

  get held(): Resources {
    return { memory: 0, processes: 0, disk: 0, files: 0, ...this.#watch?.sampler.latest, ...this.#watch?.meter.usage };
  }

  /** The disk space that the directory may hold in places that could not be read. */
  get unaccountedDisk(): number {
    return this.#watch?.meter.isIncomplete ? this.#host.consumed.disk - this.#watch.consumedAtStart : 0;
  }

  /** Whether a workspace leaves the next action enough of its disk limit. */
  get hasRoomLeft(): boolean {
    return !this.#violation && this.held.disk < (this.#watch?.allowance.limits.disk ?? 0) / 2;
  }

  /** Returns the bytes that the processes, and the children that they waited for, wrote to disk but no scan found. */
  readUnaccountedWrites(): number {
    const pids = this.#watch?.group.listProcesses() ?? [];
    const written = pids.map((pid) => findKernelField(readKernelFile(`/proc/${pid}/io`), 'write_bytes'));
    return Math.max(0, written.reduce((sum, bytes) => sum + bytes, 0) - this.held.disk);
  }

  /** Whether a workspace's group, which keeps the limits of its first run, has the memory that an action estimates. */
  canRun({ memory, estimatedMemory }: LimitRequest): boolean {
    return memory !== undefined || estimatedMemory <= (this.#watch?.groupMemory ?? 0);
  }

  /** Exempts the files that are in the directory now from the disk limit, until they are written to. */
  markInputsStaged(): void {
    // Touching a directory reads the clock that stamps the files, which lags behind the system's.
    utimesSync(this.directory.scratch, 0, 0);
    this.#stagedAt = statSync(this.directory.scratch).ctimeMs;
  }

  /** `discard` is called if a limit ends the workspace while it is in the pool. */
  enterPool(discard: () => void): void {
    this.#enter('pooled', discard);
  }

  leavePool(): void {
    this.#enter('staging');
  }

  /**
   * Calls `start`, which runs a command in the given group and under the given signal. That signal aborts when the
   * launch's does, or when the command passes a limit.
   */
  async run<Exit extends { readonly exitCode: number }>(
    request: LimitRequest,
    launch: Pick<SandboxLaunch, 'stdout' | 'stderr' | 'signal'>,
    start: (limited: { group: GroupEntry; signal: AbortSignal }) => Promise<Exit>,
  ): Promise<(Exit | { exitCode: number }) & RunReport> {
    const allowance = this.#host.admit(request);
    this.#watch ??= this.#startWatching(request, allowance);
    const watch = this.#watch;
    watch.allowance = allowance;
    watch.meter.since = this.#stagedAt;
    watch.meter.logs = [launch.stdout, launch.stderr];
    watch.sampler.startRun();
    this.#sawFullDisk = false;
    const stopped = new AbortController();
    this.#enter('running', () => stopped.abort());
    let exit: Exit | { exitCode: number };
    try {
      exit = await start({ group: watch.group, signal: AbortSignal.any([launch.signal, stopped.signal]) });
    } catch (error) {
      // A limit can kill the sandbox while it is being set up.
      this.#finishRun(watch, undefined);
      if (!this.#violation) throw error;
      exit = { exitCode: 1 };
    }
    this.#finishRun(watch, exit.exitCode);
    return { ...exit, usage: watch.sampler.readUsage(), diskLimit: allowance.limits.disk, violation: this.#violation };
  }

  /** Takes the measurements that are due, and enforces the action's own limits. `free` is what the disk has left. */
  poll(free: DiskUsage, budget: ScanBudget): void {
    const watch = this.#watch;
    // A process may have forked, or joined its group, since the last attempt to kill it.
    if (this.#state === 'ended') this.#killProcesses();
    if (!watch || (this.#state !== 'running' && this.#state !== 'pooled')) return;
    if (watch.sampler.isDue) this.#takeSample(watch);
    watch.pacer.poll(watch.allowance.limits, free, budget);
    this.#enforceLimits(watch);
  }

  /** Many programs ignore a failed write, so after a full disk even a successful action may have truncated outputs. */
  noteFullDisk(): void {
    this.#sawFullDisk = true;
  }

  /** Kills the action because the worker as a whole has run out of `resource`. */
  evict(resource: Resource): void {
    if (!this.#watch) return;
    const held = resource === 'memory' ? this.#watch.sampler.peakMemory : this.held[resource];
    this.#stop(explainEviction(resource, held, this.#watch.allowance));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#enter('ended');
    this.#watch?.meter[Symbol.dispose]();
    try {
      await this.#watch?.group[Symbol.asyncDispose]();
    } finally {
      await this.directory[Symbol.asyncDispose]();
      this.#host.remove(this);
    }
  }

  #enter(state: MonitorState, onStop?: () => void): void {
    if (this.#state === 'ended') return;
    this.#state = state;
    this.#onStop = onStop;
  }

  #startWatching({ cpus, isPersistent }: LimitRequest, allowance: ResourceAllowance): Watch {
    const { root, scratch } = this.directory;
    const group = this.#host.groups.create({ ...allowance.limits, cpus, isPersistent });
    const meter = new DiskMeter({ directories: [scratch, root], listProcesses: () => group.listProcesses() });
    return {
      group,
      sampler: new GroupSampler(group),
      meter,
      pacer: new ScanPacer(meter, () => this.#host.consumed),
      groupMemory: allowance.limits.memory,
      consumedAtStart: this.#host.consumed.disk,
      allowance,
    };
  }

  /** Checks the limits once more, since the command may have passed one after the last poll. */
  #finishRun(watch: Watch, exitCode: number | undefined): void {
    if (this.#state !== 'running') return;
    this.#takeSample(watch, exitCode);
    this.#host.checkDisk();
    watch.pacer.finishRun(watch.allowance.limits);
    this.#enforceLimits(watch);
    if (this.#sawFullDisk) this.#stop(workerExhaustedError('disk'));
    this.#enter('uploading');
  }

  #takeSample({ group, sampler, meter, allowance }: Watch, exitCode?: number): void {
    meter.measureLogs();
    sampler.sample(this.#state === 'pooled');
    const intervention = group.readIntervention(exitCode);
    if (intervention === 'outer-memory') this.evict('memory');
    else if (intervention) this.#stop(explainExcess(intervention, allowance));
  }

  #enforceLimits({ allowance }: Watch): void {
    const { held } = this;
    const exceeded = RESOURCES.find((resource) => held[resource] > allowance.limits[resource]);
    if (exceeded) this.#stop(explainExcess(exceeded, allowance));
  }

  #stop(violation: KilnError): void {
    if (this.#state === 'ended') return;
    const onStop = this.#onStop;
    this.#enter('ended');
    this.#violation = violation;
    this.#killProcesses();
    onStop?.();
  }

  /** Without /proc, a group lists no processes. Only the run's signal then ends the command. */
  #killProcesses(): void {
    for (const pid of this.#watch?.group.listProcesses() ?? []) forceKill(pid);
  }
}
