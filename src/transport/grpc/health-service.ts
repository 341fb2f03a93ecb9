import { Notifier } from '../../lib/async/notifier.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { HOUR, SECOND } from '../../lib/units.ts';
import { Health, HealthCheckResponse_ServingStatus as Status } from '../../protocol/proto/health.ts';
import { defineService, type RpcService } from './service.ts';

export interface HealthOptions {
  readonly services: readonly RpcService[];
  readonly isReady: () => boolean;
  /** Aborts when the server starts to shut down, which ends every `Watch` call. */
  readonly stopping: AbortSignal;
  readonly clock: Clock;
}

/** Creates the service `grpc.health.v1.Health`. Every service has the status of the whole server, whose name is "". */
export function createHealthService({ services, isReady, stopping, clock }: HealthOptions): RpcService {
  const names = new Set(['', Health.typeName, ...services.map(({ descriptor }) => descriptor.typeName)]);
  const getStatus = (service: string): Status => {
    if (!names.has(service)) return Status.SERVICE_UNKNOWN;
    return isReady() ? Status.SERVING : Status.NOT_SERVING;
  };
  const readiness = new ReadinessPoller(isReady, clock);
  return defineService(Health, {
    async check({ service }) {
      if (!names.has(service)) throw new KilnError(Code.NOT_FOUND, `there is no service ${quote(service)}`);
      return { status: getStatus(service) };
    },

    async *watch({ service }, call) {
      const notifier = new Notifier();
      using _stop = notifier.notifyOnAbort(stopping);
      using _changes = readiness.subscribe(notifier.notify);
      let sent: Status | undefined;
      for (;;) {
        const status = getStatus(service);
        if (status !== sent) yield { status };
        sent = status;
        if (stopping.aborted || call.signal.aborted) return;
        await notifier.wait(clock, HOUR, call.signal);
      }
    },
  });
}

/** Nothing announces a change of readiness, so this polls it each second, once for all who subscribe. */
class ReadinessPoller {
  readonly #isReady: () => boolean;
  readonly #clock: Clock;
  /** Holds the readiness that each listener last knew. */
  readonly #listeners = new Map<() => void, boolean>();
  #cancelPoll: (() => void) | undefined;

  constructor(isReady: () => boolean, clock: Clock) {
    this.#isReady = isReady;
    this.#clock = clock;
  }

  subscribe(listener: () => void): Disposable {
    if (this.#listeners.size === 0) this.#schedulePoll();
    this.#listeners.set(listener, this.#isReady());
    return {
      [Symbol.dispose]: () => {
        this.#listeners.delete(listener);
        if (this.#listeners.size === 0) this.#cancelPoll?.();
      },
    };
  }

  #schedulePoll(): void {
    this.#cancelPoll = this.#clock.after(SECOND, () => {
      this.#schedulePoll();
      const isReady = this.#isReady();
      for (const [listener, wasReady] of this.#listeners) {
        if (wasReady === isReady) continue;
        this.#listeners.set(listener, isReady);
        listener();
      }
    });
  }
}
