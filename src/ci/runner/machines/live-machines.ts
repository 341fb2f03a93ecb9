import { raceAbort } from '../../../lib/async/on-abort.ts';
import { systemClock } from '../../../lib/clock.ts';
import { errorMessage } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import type { SnapshotRef } from '../../snapshots/local-snapshots.ts';
import { PendingReleases } from '../pending-releases.ts';
import type { HeldMachine } from './held-machine.ts';

export interface LiveLimits {
  readonly maxCount: number;
  /** The most host memory that all live workspaces may hold. */
  readonly maxBytes: number;
  readonly idleMs: number;
}

/** Says whose state a live machine holds, and what it was started with. */
export interface LiveIdentity {
  readonly key: string;
  readonly snapshot: Pick<SnapshotRef, 'id' | 'branch'>;
  /** Stands for all that a running machine cannot change, such as its image and its limits. */
  readonly configuration: string;
}

/** Tells the code that is getting a machine ready that a run is waiting for it. */
export interface Handover {
  readonly wanted: AbortSignal;
  /** Whether that run will save a snapshot that replaces the machine's present state. */
  readonly isSuperseded: () => boolean;
}

interface Entry extends LiveIdentity {
  /** Resolves when the machine is paused, or with undefined if it has failed. */
  readonly ready: Promise<HeldMachine | undefined>;
  readonly hurry: (isSuperseded: boolean) => void;
  bytes: number;
  cancelTimer: () => void;
}

/**
 * Keeps paused machines for later runs, which then need no restore. Each holds exactly the state of one snapshot, and
 * goes only to a run that has chosen that snapshot. So every rule of snapshots holds for a live workspace too.
 */
export class LiveMachines implements AsyncDisposable {
  readonly #limits: LiveLimits;
  readonly #log: Logger;
  /** The entries, oldest first. */
  readonly #entries = new Set<Entry>();
  readonly #removals: PendingReleases;
  #isClosed = false;

  constructor(limits: LiveLimits, log: Logger) {
    this.#limits = limits;
    this.#log = log;
    this.#removals = new PendingReleases(log);
  }

  get isEnabled(): boolean {
    return this.#limits.maxCount > 0 && !this.#isClosed;
  }

  has(key: string, branch: string): boolean {
    return this.#find(key, branch) !== undefined;
  }

  /** Keeps the paused machine that `prepare` returns, in place of any other of its key and branch. */
  keep(identity: LiveIdentity, prepare: (handover: Handover) => Promise<HeldMachine>): void {
    const wanted = new AbortController();
    let isSuperseded = false;
    const entry: Entry = {
      ...identity,
      ready: prepare({ wanted: wanted.signal, isSuperseded: () => isSuperseded }).catch((error) => {
        this.#log.warn(`cannot save a workspace or keep it live: ${errorMessage(error)}`);
        return undefined;
      }),
      hurry(superseded) {
        isSuperseded = superseded;
        wanted.abort();
      },
      bytes: 0,
      cancelTimer() {},
    };
    const replaced = this.#find(identity.key, identity.snapshot.branch);
    if (replaced) this.#remove(replaced);
    this.#add(entry);
  }

  /** Returns the running machine with this identity, if there is one. `supersedes` becomes `Handover.isSuperseded`. */
  async take(
    { key, snapshot, configuration }: LiveIdentity,
    { supersedes, signal }: { supersedes: boolean; signal: AbortSignal },
  ): Promise<HeldMachine | undefined> {
    const entry = this.#find(key, snapshot.branch);
    if (entry?.snapshot.id !== snapshot.id || entry.configuration !== configuration) return undefined;
    this.#entries.delete(entry);
    entry.cancelTimer();
    entry.hurry(supersedes);
    try {
      const held = await raceAbort(entry.ready, signal);
      held?.machine.failed.throwIfAborted();
      await held?.machine.unpause();
      return held;
    } catch (error) {
      this.#remove(entry);
      signal.throwIfAborted();
      this.#log.warn(`cannot reuse a live workspace: ${errorMessage(error)}`);
      return undefined;
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isClosed = true;
    this.#evict();
    await this.#removals[Symbol.asyncDispose]();
  }

  #find(key: string, branch: string): Entry | undefined {
    return [...this.#entries].find((entry) => entry.key === key && entry.snapshot.branch === branch);
  }

  #add(entry: Entry): void {
    this.#entries.add(entry);
    entry.cancelTimer = systemClock.after(this.#limits.idleMs, () => this.#remove(entry));
    this.#evict();
    const measure = async (): Promise<void> => {
      const held = await entry.ready;
      if (!this.#entries.has(entry)) return;
      entry.bytes = (await held?.machine.measureMemory().catch(() => undefined)) ?? Number.POSITIVE_INFINITY;
      // A machine that could never fit does not push the others out first.
      if (entry.bytes > this.#limits.maxBytes && this.#entries.has(entry)) this.#remove(entry);
      this.#evict();
    };
    this.#removals.add(measure());
  }

  #evict(): void {
    const { maxCount, maxBytes } = this.#limits;
    for (const entry of this.#entries) {
      const total = [...this.#entries].reduce((sum, { bytes }) => sum + bytes, 0);
      if (!this.#isClosed && this.#entries.size <= maxCount && total <= maxBytes) return;
      this.#remove(entry);
    }
  }

  #remove(entry: Entry): void {
    this.#entries.delete(entry);
    entry.cancelTimer();
    this.#removals.add(entry.ready.then((held) => held?.[Symbol.asyncDispose]()));
  }
}
