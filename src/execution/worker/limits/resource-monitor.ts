import { statSync, utimesSync } from 'node:fs';
import type { KilnError } from '../../../lib/errors.ts';
import { MiB, SECOND } from '../../../lib/units.ts';
import type { MeasuredUsage } from '../../../protocol/resource-usage.ts';
import type { ActionDirectory } from '../action-directories.ts';
import { forceKill } from '../sandbox/processes.ts';
import type { LimitRequest } from './action-limits.ts';
import { RESOURCES, type Resource, type Resources } from './capacity.ts';
import { DiskMeter, type DiskUsage } from './disk-meter.ts';
import { limitExceededError, workerExhaustedError } from './limit-errors.ts';
import type { GroupEntry, ProcessGroup, ProcessGroups } from './process-group.ts';

/** The limits of one run, and what the worker had when it began. */
export interface ResourceAllowance {
  readonly limits: Resources;
  readonly capacity: Resources;
  /** Whether the disk was so nearly full that the disk limit says more about the worker than about the action. */
  readonly isDiskShort: boolean;
}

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

/** How long one poll of a monitor may spend on scanning its directory. */
export interface ScanBudget {
  readonly urgentMs: number;
  readonly routineMs: number;
}

/** What a monitor found out about a run. */
export interface RunReport {
  readonly usage: MeasuredUsage;
  readonly diskLimit: number;
  /** Why the command was killed, or why its outputs cannot be trusted. */
  readonly violation?: KilnError;
}

/** A young action is sampled more often, so that a short one is seen at all. */
const MIN_SAMPLE_INTERVAL_MS = 10;
const MAX_SAMPLE_INTERVAL_MS = 50;
const IDLE_SAMPLE_INTERVAL_MS = 250;
/** Routine scans of one directory take at most this fraction of the time. */
const SCAN_DUTY_CYCLE = 1 / 100;
const MIN_SCAN_INTERVAL = SECOND;
/** A scan at an action's end is cut short after this long, since it blocks the worker. */
const FINAL_SCAN_MS = 200;
/** An action that is this close to its limit when the worker runs out would not fit on another attempt either. */
const NEARLY = 0.9;

/**
 * Measures and limits what runs in one directory: a single action, or a warm workspace's actions in turn. It owns the
 * directory and the process group, and counts against the worker's capacity until it has removed them.
 */
export class ResourceMonitor implements AsyncDisposable {
  readonly directory: ActionDirectory;
  /** A monitor is `idle` after each run. Once it has `ended`, it only waits for its processes and files to go. */
  state: 'unused' | 'running' | 'idle' | 'ended' = 'unused';
  /** This is set while a workspace is in the pool. It is called if a limit ends the workspace, to have it disposed of. */
  onEvicted: (() => void) | undefined;
  /** Whether the directory is being scanned because the disk has lost much of its free space. */
  isScanUrgent = false;
  readonly #host: MonitorHost;
  #watched: { readonly group: ProcessGroup; readonly meter: DiskMeter } | undefined;
  #allowance: ResourceAllowance | undefined;
  #violation: KilnError | undefined;
  #sample = { memory: 0, processes: 0 };
  #peakMemory = 0;
  #startedAt = 0;
  #nextSampleAt = 0;
  #sawFullDisk = false;
  /** When the last scan of the disk began, and what had been consumed by then. */
  #scanned = { at: 0, disk: 0, files: 0 };
  #consumedAtStart = 0;
  #groupMemory = 0;
  #stagedAt = 0;

  constructor(directory: ActionDirectory, host: MonitorHost) {
    this.directory = directory;
    this.#host = host;
  }

  get held(): Resources {
    return { ...this.#sample, ...(this.#watched?.meter.usage ?? { disk: 0, files: 0 }) };
  }

  /** The disk space that the directory may hold in places that could not be read. */
  get unaccountedDisk(): number {
    return this.#watched?.meter.isIncomplete ? this.#host.consumed.disk - this.#consumedAtStart : 0;
  }

  /** Whether a workspace leaves the next action enough of its disk limit. */
  get hasRoomLeft(): boolean {
    return !this.#violation && this.held.disk < (this.#allowance?.limits.disk ?? 0) / 2;
  }

  /** Whether a workspace's group, which keeps the limits of its first run, has the memory that an action estimates. */
  canRun({ memory, estimatedMemory }: LimitRequest): boolean {
    return memory !== undefined || estimatedMemory <= this.#groupMemory;
  }

  /** Exempts the files that are in the directory now from the disk limit, until they are written to. */
  markInputsStaged(): void {
    // Touching a directory reads the clock that stamps the files, which lags behind the system's.
    utimesSync(this.directory.scratch, 0, 0);
    this.#stagedAt = statSync(this.directory.scratch).ctimeMs;
  }

  /**
   * Calls `start`, which runs a command in the given group, and kills that command if it passes a limit. `logs` are its
   * stdout and stderr.
   */
  async run<Exit extends { readonly exitCode: number }>(
    request: LimitRequest,
    logs: Pick<ActionDirectory, 'stdout' | 'stderr'>,
    start: (group: GroupEntry) => Promise<Exit>,
  ): Promise<(Exit | { exitCode: number }) & RunReport> {
    const allowance = this.#host.admit(request);
    const isFirstRun = !this.#watched;
    this.#allowance = allowance;
    this.#watched ??= this.#startWatching(request, allowance);
    const { group, meter } = this.#watched;
    meter.since = this.#stagedAt;
    meter.logs = [logs.stdout, logs.stderr];
    const before = isFirstRun ? { userTimeMs: 0, systemTimeMs: 0 } : group.readUsage();
    this.#startedAt = performance.now();
    this.#nextSampleAt = this.#startedAt + MIN_SAMPLE_INTERVAL_MS;
    this.#peakMemory = 0;
    this.#sawFullDisk = false;
    if (this.state !== 'ended') this.state = 'running';
    let exit: Exit | { exitCode: number };
    try {
      exit = await start(group);
    } catch (error) {
      // A limit can kill the sandbox while it is being set up.
      this.#finishRun(undefined);
      if (!this.#violation) throw error;
      exit = { exitCode: 1 };
    }
    this.#finishRun(exit.exitCode);
    const after = group.readUsage();
    const usage = {
      peakMemoryBytes: choosePeak(this.#peakMemory, isFirstRun ? after.peakMemoryBytes : 0),
      userTimeMs: Math.max(0, after.userTimeMs - before.userTimeMs),
      systemTimeMs: Math.max(0, after.systemTimeMs - before.systemTimeMs),
    };
    return { ...exit, usage, diskLimit: allowance.limits.disk, violation: this.#violation };
  }

  /** Takes the measurements that are due, and enforces the action's own limits. `free` is what the disk has left. */
  poll(free: DiskUsage, budget: ScanBudget): void {
    // An action that has finished holds still until its outputs have been uploaded.
    if (!this.#watched || (this.state === 'idle' && !this.onEvicted)) return;
    // A process may have forked, or joined its group, since the last attempt to kill it.
    if (this.state === 'ended') {
      this.#killProcesses();
      return;
    }
    const now = performance.now();
    if (now >= this.#nextSampleAt) this.#takeSample();
    const { meter } = this.#watched;
    const isRoutineDue = now - this.#scanned.at > Math.max(MIN_SCAN_INTERVAL, meter.costMs / SCAN_DUTY_CYCLE);
    if (!this.isScanUrgent && this.#mayHaveGrown(free)) {
      // A routine scan may be far from the open files, with which a new one starts.
      meter[Symbol.dispose]();
      this.isScanUrgent = true;
    }
    if (this.isScanUrgent) this.#scan(budget.urgentMs);
    else if (meter.isScanning || isRoutineDue) this.#scan(budget.routineMs);
    this.#enforceLimits();
  }

  /** Many programs ignore a failed write, so after a full disk even a successful action may have truncated outputs. */
  noteFullDisk(): void {
    this.#sawFullDisk = true;
  }

  /** Kills the action because the worker as a whole has run out of `resource`. */
  evict(resource: Resource): void {
    const held = resource === 'memory' ? this.#peakMemory : this.held[resource];
    const isOwnFault = held >= NEARLY * (this.#allowance?.limits[resource] ?? 0);
    this.#stop(isOwnFault ? this.#explainExcess(resource) : workerExhaustedError(resource));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.state = 'ended';
    this.#watched?.meter[Symbol.dispose]();
    try {
      await this.#watched?.group[Symbol.asyncDispose]();
    } finally {
      await this.directory[Symbol.asyncDispose]();
      this.#host.remove(this);
    }
  }

  #startWatching({ cpus }: LimitRequest, { limits }: ResourceAllowance): { group: ProcessGroup; meter: DiskMeter } {
    const { root, scratch } = this.directory;
    const consumed = this.#host.consumed;
    this.#scanned = { at: performance.now(), ...consumed };
    this.#consumedAtStart = consumed.disk;
    this.#groupMemory = limits.memory;
    const group = this.#host.groups.create({ ...limits, cpus });
    const listProcesses = (): readonly number[] => group.listProcesses();
    return { group, meter: new DiskMeter({ directories: [scratch, root], listProcesses }) };
  }

  /** Checks the limits once more, since the command may have passed one after the last poll. */
  #finishRun(exitCode: number | undefined): void {
    if (!this.#watched || this.state !== 'running') return;
    this.#takeSample(exitCode);
    this.#host.checkDisk();
    if (this.isScanUrgent || this.#mayHaveGrown()) {
      // A scan in progress has already passed some of the files.
      this.#watched.meter[Symbol.dispose]();
      this.#scan(FINAL_SCAN_MS);
    }
    this.#enforceLimits();
    if (this.#sawFullDisk) this.#stop(workerExhaustedError('disk'));
    if (this.state === 'running') this.state = 'idle';
  }

  #takeSample(exitCode?: number): void {
    if (!this.#watched) return;
    const { group, meter } = this.#watched;
    meter.measureLogs();
    this.#sample = group.sample();
    this.#peakMemory = Math.max(this.#peakMemory, this.#sample.memory);
    const now = performance.now();
    const interval = Math.min(MAX_SAMPLE_INTERVAL_MS, Math.max(MIN_SAMPLE_INTERVAL_MS, (now - this.#startedAt) / 4));
    this.#nextSampleAt = now + (this.state === 'idle' ? IDLE_SAMPLE_INTERVAL_MS : interval);
    const intervention = group.readIntervention(exitCode);
    if (intervention === 'outer-memory') this.evict('memory');
    else if (intervention) this.#stop(this.#explainExcess(intervention));
  }

  /** Whether enough of the disk has gone since the last scan to bring this action, or the worker, near a limit. */
  #mayHaveGrown(free?: DiskUsage): boolean {
    const consumed = this.#host.consumed;
    return (['disk', 'files'] as const).some((resource) => {
      const left = (this.#allowance?.limits[resource] ?? 0) - this.held[resource];
      return consumed[resource] - this.#scanned[resource] > Math.min(left, free?.[resource] ?? left) / 4;
    });
  }

  #scan(budgetMs: number): void {
    const meter = this.#watched?.meter;
    if (!meter?.isScanning) this.#scanned = { at: performance.now(), ...this.#host.consumed };
    meter?.advance(budgetMs);
    if (!meter?.isScanning) this.isScanUrgent = false;
  }

  #enforceLimits(): void {
    const { held } = this;
    const exceeded = RESOURCES.find((resource) => held[resource] > (this.#allowance?.limits[resource] ?? 0));
    if (exceeded) this.#stop(this.#explainExcess(exceeded));
  }

  #explainExcess(resource: Resource): KilnError {
    if (!this.#allowance) return workerExhaustedError(resource);
    const { limits, capacity, isDiskShort } = this.#allowance;
    if (resource === 'disk' && isDiskShort) return workerExhaustedError(resource);
    return limitExceededError(resource, limits[resource], capacity[resource]);
  }

  #stop(violation: KilnError): void {
    if (this.state === 'ended') return;
    this.state = 'ended';
    this.#violation = violation;
    this.#killProcesses();
    this.onEvicted?.();
  }

  #killProcesses(): void {
    for (const pid of this.#watched?.group.listProcesses() ?? []) forceKill(pid);
  }
}

/**
 * Samples can miss a last burst of growth, which the kernel's own peak includes. That peak also includes the page cache
 * of any files that have since been deleted, so it is believed only if it is near the samples.
 */
function choosePeak(sampled: number, kernelPeak: number): number {
  return kernelPeak <= 1.25 * sampled + 32 * MiB ? Math.max(sampled, kernelPeak) : sampled;
}
