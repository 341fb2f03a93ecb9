import { isDiskFull } from '../../../lib/fs/full-disk.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { formatSize, GiB } from '../../../lib/units.ts';
import type { ActionDirectory } from '../action-directories.ts';
import { type ActionLimitSettings, chooseLimits, type LimitRequest } from './action-limits.ts';
import type { ResourceAllowance } from './blame.ts';
import { DISK_RESERVE, getDiskCapacity, RESOURCES, type Resource, type Resources, readFreeSpace } from './capacity.ts';
import type { DiskUsage } from './disk-meter.ts';
import { InputSpace } from './input-space.ts';
import type { ProcessGroups } from './process-group.ts';
import { type MonitorHost, ResourceMonitor } from './resource-monitor.ts';
import type { ScanBudget } from './scan-pacer.ts';

export interface LimiterOptions extends ActionLimitSettings {
  readonly slots: number;
  /** The limiter takes ownership of the groups. */
  readonly groups: ProcessGroups;
  /** What all actions together may use. */
  readonly capacity: Pick<Resources, 'memory' | 'processes'>;
  /** A directory on the disk that actions write to. */
  readonly path: string;
  readonly log: Logger;
}

/** A poll that finds nothing to do costs one `statfs`. Polls are most frequent when the disk has little to spare. */
const POLL_INTERVAL_MS = { lowDisk: 3, running: 10, idle: 250 };
/** How long one poll may spend on scanning, for all actions together. */
const SCAN_BUDGET: ScanBudget = { urgentMs: 8, routineMs: 0.5 };
/** A worker that can spare less than this, and less than a tenth of its disk, has a problem of its own. */
const SHORT_DISK = GiB;

/**
 * Keeps each of a worker's actions within its limits, and all of them within the worker's capacity. When they pass that
 * together, it evicts idle inputs first, then idle workspaces, and then the action that holds the most.
 */
export class Limiter implements MonitorHost, AsyncDisposable {
  readonly groups: ProcessGroups;
  readonly inputSpace = new InputSpace(() => {
    this.#measureFreeSpace();
    return this.#capacity.disk - sumHeld(this.#monitors, 'disk');
  });
  readonly #options: LimiterOptions;
  readonly #monitors = new Set<ResourceMonitor>();
  #free: ReturnType<typeof readFreeSpace>;
  #consumed: DiskUsage = { disk: 0, files: 0 };
  #timer: { readonly handle: NodeJS.Timeout; readonly ms: number } | undefined;

  constructor(options: LimiterOptions) {
    this.groups = options.groups;
    this.#options = options;
    this.#free = readFreeSpace(options.path);
  }

  /** One line that tells the operator what the default limits are, and how they are enforced. */
  get description(): string {
    const { memory, processes, disk } = chooseLimits({ estimatedMemory: 0, cpus: 1 }, this.#options, this.#capacity);
    const limits = `${formatSize(memory)} of memory, ${processes} processes and ${formatSize(disk)} of disk`;
    return `each action is limited to ${limits}, ${this.groups.description}`;
  }

  /** Returns a monitor that owns `directory`. */
  watch(directory: ActionDirectory): ResourceMonitor {
    const monitor = new ResourceMonitor(directory, this);
    this.#monitors.add(monitor);
    return monitor;
  }

  remove(monitor: ResourceMonitor): void {
    this.#monitors.delete(monitor);
  }

  admit(request: LimitRequest): ResourceAllowance {
    this.#measureFreeSpace();
    this.#schedulePoll(true);
    const capacity = this.#capacity;
    const limits = chooseLimits(request, this.#options, capacity);
    const wanted = request.disk ?? this.#options.diskLimit ?? Number.POSITIVE_INFINITY;
    const isDiskShort = limits.disk < wanted && capacity.disk < Math.min(SHORT_DISK, this.#free.size / 10);
    return { limits, capacity, isDiskShort };
  }

  checkDisk(): void {
    this.#measureFreeSpace();
    if (!this.#isDiskLow || !isDiskFull(this.#options.path)) return;
    for (const monitor of this.#monitors) monitor.noteFullDisk();
  }

  get consumed(): DiskUsage {
    return this.#consumed;
  }

  [Symbol.asyncDispose](): PromiseLike<void> {
    clearTimeout(this.#timer?.handle);
    return this.groups[Symbol.asyncDispose]();
  }

  get #capacity(): Resources {
    // Idle inputs are evicted on demand, so actions can have their space too.
    const disk = sumHeld(this.#monitors, 'disk') + this.inputSpace.idleSize;
    const held = { disk, files: sumHeld(this.#monitors, 'files') };
    return { ...this.#options.capacity, ...getDiskCapacity(this.#free, held) };
  }

  get #isDiskLow(): boolean {
    return this.#free.disk < DISK_RESERVE.disk || this.#free.files < DISK_RESERVE.files;
  }

  #measureFreeSpace(): void {
    const before = this.#free;
    this.#free = readFreeSpace(this.#options.path);
    // The difference is NaN on a file system without a limit.
    const add = (resource: keyof DiskUsage): number =>
      this.#consumed[resource] + (Math.max(0, before[resource] - this.#free[resource]) || 0);
    this.#consumed = { disk: add('disk'), files: add('files') };
  }

  #schedulePoll(isBusy: boolean): void {
    const ms = POLL_INTERVAL_MS[isBusy ? (this.#isDiskLow ? 'lowDisk' : 'running') : 'idle'];
    if (this.#timer && this.#timer.ms <= ms) return;
    clearTimeout(this.#timer?.handle);
    const handle = setTimeout(() => {
      this.#timer = undefined;
      try {
        this.#poll();
      } catch (err) {
        this.#options.log.warn({ err }, 'cannot measure what the actions use');
      }
      const states = [...this.#monitors].map(({ state }) => state);
      if (states.length > 0) this.#schedulePoll(states.some((state) => state === 'running' || state === 'ended'));
    }, ms).unref();
    this.#timer = { handle, ms };
  }

  #poll(): void {
    this.checkDisk();
    const urgent = [...this.#monitors].filter(({ isScanUrgent }) => isScanUrgent).length;
    const budget = {
      urgentMs: SCAN_BUDGET.urgentMs / (urgent + 1),
      routineMs: SCAN_BUDGET.routineMs / this.#monitors.size,
    };
    for (const monitor of this.#monitors) monitor.poll(this.#free, budget);
    // What has ended is about to give its share back, so nothing else need be killed on its account.
    const live = [...this.#monitors].filter(({ state }) => state !== 'ended');
    const capacity = this.#capacity;
    const exhausted = RESOURCES.find((resource) => sumHeld(live, resource) > capacity[resource]);
    const isDiskTaken = sumHeld(live, 'disk') + this.inputSpace.idleSize > capacity.disk;
    const needsDisk = exhausted ? exhausted === 'disk' || exhausted === 'files' : isDiskTaken;
    if (needsDisk && this.inputSpace.canFreeSpace) this.#evictIdleInputs(exhausted);
    else if (exhausted) this.#evictLargest(live, exhausted, sumHeld(live, exhausted) - capacity[exhausted]);
    else this.#evictUnaccounted(live);
  }

  #evictIdleInputs(exhausted: Resource | undefined): void {
    const eviction = exhausted ? this.inputSpace.evictAll() : this.inputSpace.evictExcess();
    eviction.catch((err) => this.#options.log.warn({ err }, 'cannot evict idle inputs'));
  }

  #evictLargest(live: readonly ResourceMonitor[], resource: Resource, excess: number): void {
    const holders = live.filter(({ held }) => held[resource] > 0).sort((a, b) => b.held[resource] - a.held[resource]);
    const pooled = holders.find(({ state }) => state === 'pooled');
    // If the most is held by an action that is staging or uploading, the others may use half of the reserve meanwhile.
    const isOnDisk = resource === 'disk' || resource === 'files';
    const canWait = holders[0]?.state !== 'running' && isOnDisk && excess < this.#free[resource];
    const running = canWait ? undefined : holders.find(({ state }) => state === 'running');
    (pooled ?? running)?.evict(resource);
  }

  /**
   * An action can write where a scan cannot look. Of those for which that could explain why the disk is nearly full,
   * this ends the one that wrote the most. In a tie it ends the youngest, since the disk was fine without it for longest.
   */
  #evictUnaccounted(live: readonly ResourceMonitor[]): void {
    if (!this.#isDiskLow || [...this.#monitors].some(({ state }) => state === 'ended')) return;
    const [suspect] = live
      .filter(({ state }) => state === 'running' || state === 'pooled')
      .filter(({ unaccountedDisk }) => unaccountedDisk > 2 * this.#free.disk)
      .map((monitor) => ({ monitor, written: monitor.readUnaccountedWrites() }))
      .sort((a, b) => b.written - a.written || a.monitor.unaccountedDisk - b.monitor.unaccountedDisk);
    suspect?.monitor.evict('disk');
  }
}

function sumHeld(monitors: Iterable<ResourceMonitor>, resource: Resource): number {
  return [...monitors].reduce((sum, { held }) => sum + held[resource], 0);
}
