import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { KiB, MINUTE } from '../../lib/units.ts';
import { REUSE_PROPERTIES } from '../../protocol/platform.ts';
import type { Directory } from '../../protocol/proto/reapi.ts';
import type { Job } from './tables.ts';

/*
 * A job's affinity is a list of keys for the things that a worker keeps after running it: the persistent worker, the
 * action's inputs as a whole, and the largest entries of its input root. A worker that has some of them is "warm" for
 * the job. The keys are separated by spaces, and each is a letter for its kind followed by a short hash.
 */

interface KeyKind {
  /** How much it saves for a worker to have the thing. */
  readonly weight: number;
  /** How many of the workers that last had it are remembered, and for how long. */
  readonly maxWorkers: number;
  readonly lifetimeMs: number;
}

const TOOL = 't';
const ACTION = 'a';
const FILE = 'f';
const DIRECTORY = 'd';
const UNTIL_EVICTED = Number.POSITIVE_INFINITY;
/** A worker does not report which persistent workers it has, so these two are its defaults. */
const TOOL_LIFETIME = 10 * MINUTE;
const MAX_TOOLS_PER_WORKER = 4;

const KINDS: Record<string, KeyKind> = {
  [TOOL]: { weight: 32, maxWorkers: 64, lifetimeMs: TOOL_LIFETIME },
  [ACTION]: { weight: 4, maxWorkers: 1, lifetimeMs: UNTIL_EVICTED },
  [FILE]: { weight: 2, maxWorkers: 32, lifetimeMs: UNTIL_EVICTED },
  // A directory's digest does not say how much is in it.
  [DIRECTORY]: { weight: 1, maxWorkers: 32, lifetimeMs: UNTIL_EVICTED },
};

const MIN_FILE_SIZE = 256 * KiB;
const MAX_ENTRIES_PER_KIND = 4;
/** The most pairs of a key and a worker that are remembered. */
const MAX_HOLDINGS = 100_000;
const MAX_WORKERS = 2000;

export interface AffinityParts {
  readonly instance: string;
  /** The action's platform properties. */
  readonly settings: ReadonlyMap<string, string>;
  /** The result of `identifyAction`. */
  readonly identity: string | undefined;
  readonly root: Directory | undefined;
}

/** Returns a job's affinity, or undefined if no worker could be warm for it. */
export function computeAffinity({ instance, settings, identity, root }: AffinityParts): string | undefined {
  const tool = settings.get(REUSE_PROPERTIES.workerKey);
  const largeFiles = root?.files.filter(({ digest }) => digest && digest.sizeBytes >= MIN_FILE_SIZE);
  const keys = [
    ...(tool ? [createKey(TOOL, `${tool} ${instance}`)] : []),
    ...(identity ? [createKey(ACTION, identity)] : []),
    ...listLargest(largeFiles).map((digest) => createKey(FILE, digest)),
    ...listLargest(root?.directories).map((digest) => createKey(DIRECTORY, digest)),
  ];
  return [...new Set(keys)].join(' ') || undefined;
}

interface Holding {
  readonly worker: string;
  readonly expiresAt: number;
}

/** Remembers what the workers that this process serves have run. It is only a hint, so it is kept in memory. */
export class WarmWorkers {
  readonly #clock: { now(): number };
  readonly #holdings = new LRUCache<string, Holding[]>({
    maxSize: MAX_HOLDINGS,
    sizeCalculation: (holdings) => holdings.length + 1,
  });
  /** The keys of each worker's persistent workers, starting with the last used. */
  readonly #tools = new LRUCache<string, string[]>({ max: MAX_WORKERS });

  constructor(clock: { now(): number }) {
    this.#clock = clock;
  }

  /** Records that a job was leased to its worker. */
  record({ affinity, worker }: Pick<Job, 'affinity' | 'worker'>): void {
    for (const key of affinity?.split(' ') ?? []) {
      const { maxWorkers, lifetimeMs } = getKind(key);
      const holding = { worker, expiresAt: this.#clock.now() + lifetimeMs };
      this.#holdings.set(key, [holding, ...this.#listOthers(key, worker)].slice(0, maxWorkers));
      if (key.startsWith(TOOL)) this.#recordTool(key, worker);
    }
  }

  /** Returns how warm each worker is for a job. A worker that has nothing for it is left out. */
  score(affinity: string | null): Map<string, number> {
    const now = this.#clock.now();
    const scores = new Map<string, number>();
    for (const key of affinity?.split(' ') ?? []) {
      const { weight } = getKind(key);
      for (const { worker, expiresAt } of this.#holdings.peek(key) ?? []) {
        if (expiresAt > now) scores.set(worker, (scores.get(worker) ?? 0) + weight);
      }
    }
    return scores;
  }

  /** Returns how much warmer than `worker` the warmest worker is for a job. */
  measureLoss(affinity: string | null, worker: string): number {
    const scores = this.score(affinity);
    return Math.max(0, ...scores.values()) - (scores.get(worker) ?? 0);
  }

  #recordTool(key: string, worker: string): void {
    const tools = [key, ...(this.#tools.get(worker) ?? []).filter((other) => other !== key)];
    for (const evicted of tools.splice(MAX_TOOLS_PER_WORKER)) {
      this.#holdings.set(evicted, this.#listOthers(evicted, worker));
    }
    this.#tools.set(worker, tools);
  }

  #listOthers(key: string, worker: string): Holding[] {
    return this.#holdings.peek(key)?.filter((holding) => holding.worker !== worker) ?? [];
  }
}

function createKey(kind: string, text: string): string {
  return kind + hash('sha256', text, 'base64url').slice(0, 8);
}

function getKind(key: string): KeyKind {
  return KINDS[key.charAt(0)] as KeyKind;
}

/** Returns the hashes of the largest entries of a directory. */
function listLargest(entries: Directory['files' | 'directories'] = []): string[] {
  return entries
    .flatMap(({ digest }) => (digest?.sizeBytes ? digest : []))
    .sort((a, b) => Number(b.sizeBytes - a.sizeBytes))
    .slice(0, MAX_ENTRIES_PER_KIND)
    .map((digest) => digest.hash);
}
