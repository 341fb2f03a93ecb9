// Runs a load against several servers in turns, so that a change in the machine's speed affects them all alike.
import { execFileSync } from 'node:child_process';
import { createHistogram, type RecordableHistogram } from 'node:perf_hooks';
import type { ProcessUsage } from './process-usage.ts';
import { median } from './statistics.ts';
import type { Target } from './target.ts';

/** A generator that uses this share of a core may be what limits the rate. */
const SATURATED_CORE_SHARE = 0.85;

/** One kind of call to one server. */
export interface Load {
  /** Makes one call, and rejects unless the answer is right. */
  readonly call: () => Promise<unknown>;
  /** Ends whatever the load keeps running between its calls. */
  readonly stop?: () => Promise<unknown>;
  /** The number of items that one call handles. */
  readonly items: number;
  /** The plural name of the items, such as `blobs`. */
  readonly unit: string;
  readonly concurrency: number;
}

/** Stores on a server whatever a load needs, and returns the load. */
export type PrepareLoad = (target: Target) => Load | Promise<Load>;

export interface TurnSchedule {
  /** The number of turns that each server gets. */
  readonly rounds: number;
  readonly turnMs: number;
  readonly warmUpMs?: number;
  /** Wraps every turn, and the warm-up too. It must call `runTurn`. */
  readonly aroundTurn?: (target: Target, runTurn: () => Promise<unknown>) => Promise<unknown>;
}

export interface LoadResult {
  readonly name: string;
  readonly unit: string;
  /** The items per second in the median turn. */
  readonly rate: number;
  readonly meanRate: number;
  readonly p50Ms: number;
  readonly p99Ms: number;
  /** The server's CPU time per item. */
  readonly cpuMicros: number;
  /** The bytes that the server read from disk per item. */
  readonly diskReadBytes: number;
  readonly peakBytes: number;
  /** The generator's CPU time per item. */
  readonly generatorMicros: number;
  readonly generatorCores: number;
  readonly isGeneratorSaturated: boolean;
}

/** Keeps `concurrency` calls in progress for `ms`, and resolves to the number of items handled. */
export async function runClosedLoop(
  { call, items, concurrency }: Load,
  ms: number,
  latencies?: RecordableHistogram,
): Promise<number> {
  const deadline = performance.now() + ms;
  let calls = 0;
  const loop = async () => {
    let now = performance.now();
    do {
      const calledAt = now;
      await call();
      now = performance.now();
      latencies?.record(Math.ceil(1000 * (now - calledAt)) || 1);
      calls++;
    } while (now < deadline);
  };
  await Promise.all(Array.from({ length: concurrency }, loop));
  return calls * items;
}

/** Flushes the previous server's dirty pages, so that the kernel does not write them during this server's turn. */
export function syncFirst(_target: Target, runTurn: () => Promise<unknown>): Promise<unknown> {
  execFileSync('sync');
  return runTurn();
}

/** Holds one result for each target, so a tuple of targets gives a tuple of the same length. */
type LoadResults<Targets extends readonly Target[]> = { -readonly [Index in keyof Targets]: LoadResult };

/** Prepares a load on each target, warms each up, and then runs their turns, in reverse order every other round. */
export async function measureInTurns<const Targets extends readonly Target[]>(
  targets: Targets,
  prepare: PrepareLoad,
  { rounds, turnMs, warmUpMs = turnMs / 2, aroundTurn = (_target, runTurn) => runTurn() }: TurnSchedule,
): Promise<LoadResults<Targets>> {
  const prepared = await Promise.all(targets.map(async (target) => ({ target, load: await prepare(target) })));
  for (const { target, load } of prepared) await aroundTurn(target, () => runClosedLoop(load, warmUpMs));
  const meters = prepared.map(({ target, load }) => new LoadMeter(target, load));
  for (let round = 0; round < rounds; round++)
    for (const meter of round % 2 ? meters.toReversed() : meters)
      await aroundTurn(meter.target, () => meter.takeTurn(turnMs));
  const results = meters.map((meter) => meter.summarize());
  for (const { load } of prepared) await load.stop?.();
  return results as LoadResults<Targets>;
}

interface Turn {
  readonly items: number;
  readonly ms: number;
  readonly generatorMs: number;
}

/** Runs and measures one server's turns at one load. It counts the server's usage from its own creation. */
class LoadMeter {
  readonly target: Target;
  readonly #load: Load;
  readonly #turns: Turn[] = [];
  readonly #latencies = createHistogram();
  readonly #usageAtStart: ProcessUsage;
  #peakBytes = 0;

  constructor(target: Target, load: Load) {
    this.target = target;
    this.#load = load;
    this.#usageAtStart = target.usage();
  }

  async takeTurn(turnMs: number): Promise<void> {
    const sampling = setInterval(() => this.#sampleUsage(), 500);
    const cpuAtStart = process.cpuUsage();
    const startedAt = performance.now();
    const items = await runClosedLoop(this.#load, turnMs, this.#latencies).finally(() => clearInterval(sampling));
    const { user, system } = process.cpuUsage(cpuAtStart);
    this.#turns.push({ items, ms: performance.now() - startedAt, generatorMs: (user + system) / 1000 });
  }

  /** The server's CPU time is counted between its turns too, so that work which it defers is included. */
  summarize(): LoadResult {
    const usage = this.#sampleUsage();
    const total = (key: keyof Turn) => this.#turns.reduce((sum, turn) => sum + turn[key], 0);
    const generatorCores = total('generatorMs') / total('ms');
    return {
      name: this.target.name,
      unit: this.#load.unit,
      rate: median(this.#turns.map(({ items, ms }) => (1000 * items) / ms)),
      meanRate: (1000 * total('items')) / total('ms'),
      p50Ms: this.#latencies.percentile(50) / 1000,
      p99Ms: this.#latencies.percentile(99) / 1000,
      cpuMicros: (1000 * (usage.cpuMs - this.#usageAtStart.cpuMs)) / total('items'),
      diskReadBytes: (usage.diskReadBytes - this.#usageAtStart.diskReadBytes) / total('items'),
      peakBytes: this.#peakBytes,
      generatorMicros: (1000 * total('generatorMs')) / total('items'),
      generatorCores,
      isGeneratorSaturated: generatorCores >= SATURATED_CORE_SHARE,
    };
  }

  #sampleUsage(): ProcessUsage {
    const usage = this.target.usage();
    this.#peakBytes = Math.max(this.#peakBytes, usage.memoryBytes);
    return usage;
  }
}
