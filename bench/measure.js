// Runs a load against several servers in turns, so that a change in the machine's speed affects them all alike.
import { execFileSync } from 'node:child_process';
import { createHistogram } from 'node:perf_hooks';
import { median } from './server.js';

/** A generator that uses this much of a core may be what limits the rate. */
const FULL_CORE = 0.85;

/** Keeps `concurrency` calls in progress for `ms`, and resolves to the number of items handled. */
export async function runClosedLoop({ call, items, concurrency }, ms, latencies) {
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

/** Writes out what the last server left unwritten, so that it is not written during the turn of the next. */
export function syncFirst(_target, runTurn) {
  execFileSync('sync');
  return runTurn();
}

/**
 * Prepares a load on each target, warms each up, and then gives each `rounds` turns. `aroundTurn(target, runTurn)` wraps
 * every turn. Resolves to one result for each target.
 */
export async function measureInTurns(targets, prepare, { rounds, turnMs, warmUpMs = turnMs / 2, aroundTurn }) {
  const around = aroundTurn ?? ((_target, runTurn) => runTurn());
  const loads = await Promise.all(targets.map(prepare));
  const entrants = targets.map((target, index) => new Entrant(target, loads[index]));
  for (const { target, load } of entrants) await around(target, () => runClosedLoop(load, warmUpMs));
  for (const entrant of entrants) entrant.start();
  for (let round = 0; round < rounds; round++)
    for (const entrant of round % 2 ? entrants.toReversed() : entrants)
      await around(entrant.target, () => entrant.takeTurn(turnMs));
  return entrants.map((entrant) => entrant.summarize());
}

/** One server's turns at one load. */
class Entrant {
  #turns = [];
  #latencies = createHistogram();
  #usageAtStart;
  #peakBytes = 0;

  constructor(target, load) {
    this.target = target;
    this.load = load;
  }

  start() {
    this.#usageAtStart = this.target.usage();
  }

  async takeTurn(turnMs) {
    const sampling = setInterval(() => this.#sampleUsage(), 500);
    const cpuAtStart = process.cpuUsage();
    const startedAt = performance.now();
    const items = await runClosedLoop(this.load, turnMs, this.#latencies).finally(() => clearInterval(sampling));
    const { user, system } = process.cpuUsage(cpuAtStart);
    this.#turns.push({ items, ms: performance.now() - startedAt, generatorMs: (user + system) / 1000 });
  }

  /** The server's CPU is counted between its turns too, so work that it puts off is not left out. */
  summarize() {
    const usage = this.#sampleUsage();
    const total = (key) => this.#turns.reduce((sum, turn) => sum + turn[key], 0);
    const generatorCores = total('generatorMs') / total('ms');
    return {
      name: this.target.name,
      unit: this.load.unit,
      rate: median(this.#turns.map(({ items, ms }) => (1000 * items) / ms)),
      meanRate: (1000 * total('items')) / total('ms'),
      p50Ms: this.#latencies.percentile(50) / 1000,
      p99Ms: this.#latencies.percentile(99) / 1000,
      cpuMicros: (1000 * (usage.cpuMs - this.#usageAtStart.cpuMs)) / total('items'),
      diskReadBytes: (usage.diskReadBytes - this.#usageAtStart.diskReadBytes) / total('items'),
      peakBytes: this.#peakBytes,
      generatorMicros: (1000 * total('generatorMs')) / total('items'),
      generatorCores,
      isGeneratorFull: generatorCores >= FULL_CORE,
    };
  }

  #sampleUsage() {
    const usage = this.target.usage();
    this.#peakBytes = Math.max(this.#peakBytes, usage.memoryBytes);
    return usage;
  }
}
