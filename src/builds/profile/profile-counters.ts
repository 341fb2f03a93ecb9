import type { ProfileFigures } from './views.ts';

/** Bazel allows a few thousand jobs, so a higher count is not a real one. */
const MAX_CONCURRENCY = 100_000;
const NEAR_PEAK = 0.9;

/** Reduces the counters of a profile, which Bazel samples at fixed intervals and writes in order. */
export class ProfileCounters {
  /** For each number of actions in progress, how long there were that many. */
  readonly #msByConcurrency = new Map<number, number>();
  #previous: { atMs: number; concurrency: number } | undefined;
  #peakLoad: number | undefined;

  add(name: unknown, atMs: number, values: Record<string, unknown> | null | undefined): void {
    if (name === 'System load average' && Number.isFinite(values?.load)) {
      this.#peakLoad = Math.max(this.#peakLoad ?? 0, values?.load as number);
    }
    // The second name is Bazel 4's, which calls the value `cpu` and writes it as a string.
    if (name !== 'action count' && name !== 'action counters') return;
    const previous = this.#previous;
    if (previous && atMs > previous.atMs) {
      const soFar = this.#msByConcurrency.get(previous.concurrency) ?? 0;
      this.#msByConcurrency.set(previous.concurrency, soFar + atMs - previous.atMs);
    }
    const given = values?.action ?? values?.cpu;
    const value = typeof given === 'string' ? Number(given) : given;
    const isValid = typeof value === 'number' && value >= 0 && value <= MAX_CONCURRENCY;
    this.#previous = { atMs, concurrency: isValid ? Math.round(value) : 0 };
  }

  finish(): Pick<ProfileFigures, 'concurrency' | 'peakLoad'> {
    const levels = [...this.#msByConcurrency];
    const peak = levels.reduce((most, [concurrency]) => Math.max(most, concurrency), 0);
    const atPeakMs = levels.reduce((sum, [concurrency, ms]) => (concurrency >= NEAR_PEAK * peak ? sum + ms : sum), 0);
    return { concurrency: peak > 0 ? { peak, atPeakMs: Math.round(atPeakMs) } : undefined, peakLoad: this.#peakLoad };
  }
}
