import type { Counter } from 'prom-client';
import { type Clock, systemClock } from '../clock.ts';
import { Code, KilnError } from '../errors.ts';
import type { Logger } from '../telemetry/log.ts';
import type { Telemetry } from '../telemetry/telemetry.ts';
import type { BackendId, BackendReport, CheckedBackend } from './backend-check.ts';
import { BACKEND_LOG_INTERVAL, BackendWatcher } from './backend-watcher.ts';

/** Says whether a server can do its work, given which backends are usable. A cache or one replica may be spared. */
export type BackendRequirement = (isUsable: (name: string) => boolean) => boolean;

export interface BackendPlan {
  readonly backends: readonly CheckedBackend[];
  readonly requirement: BackendRequirement;
}

/** A call that ends with another code, such as NOT_FOUND or CANCELLED, says nothing against the backend. */
const FAILURE_CODES = [
  Code.UNAVAILABLE,
  Code.RESOURCE_EXHAUSTED,
  Code.DEADLINE_EXCEEDED,
  Code.INTERNAL,
  Code.UNAUTHENTICATED,
  Code.PERMISSION_DENIED,
];

/** Watches a server's backends, and reports on them in the log, the metrics and the server's readiness. */
export class BackendMonitor implements AsyncDisposable {
  readonly #log: Logger;
  readonly #clock: Clock;
  readonly #failures: Counter<'kind' | 'backend'>;
  readonly #watchers = new Map<string, BackendWatcher>();
  /** The backends that have passed a check since the start. */
  readonly #proven = new Set<string>();
  /** For each backend, when a failed call was last logged, and how many have failed since. */
  readonly #failedCalls = new Map<string, { loggedAt: number; unlogged: number }>();
  #requirement: BackendRequirement = () => true;

  /** The default clock is not the server's, because a backend's answers take real time. */
  constructor({ log, metrics }: Telemetry, clock = systemClock) {
    this.#log = log;
    this.#clock = clock;
    const labels = ['kind', 'backend'] as const;
    this.#failures = metrics.counter({
      name: 'kiln_backend_failures_total',
      help: 'Calls to a backend, and checks of it, that failed.',
      labels,
    });
    metrics.gauge({ name: 'kiln_backend_up', help: 'Whether a backend passed its latest check.', labels }, () =>
      this.reports.map(({ kind, name, failure }) => [{ kind, backend: name }, failure ? 0 : 1] as const),
    );
  }

  /**
   * Whether the backends that the server needs have each passed a check since it started. A later failure does not
   * undo this: replicas share their backends, so all would turn unready at once, and stop serving what still works.
   */
  get isReady(): boolean {
    return this.#requirement((name) => this.#proven.has(name));
  }

  get reports(): BackendReport[] {
    return [...this.#watchers.values()].flatMap(({ report }) => report ?? []);
  }

  /** Starts watching, and resolves when each backend has been checked once. */
  async start({ backends, requirement }: BackendPlan): Promise<void> {
    this.#requirement = requirement;
    const options = { clock: this.#clock, log: this.#log, onReport: (report: BackendReport) => this.#record(report) };
    for (const backend of backends) this.#watchers.set(backend.name, new BackendWatcher(backend, options));
    await this.checkAll();
    if (!this.isReady) this.#log.error('the server is not ready, and will be once the backends that it needs work');
  }

  /** Checks every backend in full. Concurrent callers share the checks. */
  async checkAll(): Promise<BackendReport[]> {
    await Promise.all([...this.#watchers.values()].map((watcher) => watcher.checkSoon()));
    return this.reports;
  }

  /** Counts and logs the failure of a call to a backend, and has the backend checked. */
  reportFailedCall({ kind, name }: BackendId, thrown: unknown): void {
    const error = KilnError.from(thrown);
    if (!FAILURE_CODES.includes(error.code)) return;
    this.#failures.inc({ kind, backend: name });
    const watcher = this.#watchers.get(name);
    // The watcher has logged a backend that is known to fail, and is checking it already.
    if (watcher?.report?.failure) return;
    void watcher?.checkSoon();
    const now = this.#clock.now();
    const { loggedAt, unlogged } = this.#failedCalls.get(name) ?? { loggedAt: Number.NEGATIVE_INFINITY, unlogged: 0 };
    if (now - loggedAt < BACKEND_LOG_INTERVAL) {
      this.#failedCalls.set(name, { loggedAt, unlogged: unlogged + 1 });
      return;
    }
    this.#failedCalls.set(name, { loggedAt: now, unlogged: 0 });
    const others = unlogged > 0 ? ` (and ${unlogged} more since the last such line)` : '';
    this.#log.warn(`a call to ${name} failed${others}: ${error.message}`);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all([...this.#watchers.values()].map((watcher) => watcher[Symbol.asyncDispose]()));
  }

  #record({ kind, name, failure }: BackendReport): void {
    // Adding 0 creates the series, so that Prometheus sees its first increase.
    this.#failures.inc({ kind, backend: name }, failure ? 1 : 0);
    if (!failure || failure.isFull) this.#proven.add(name);
  }
}
