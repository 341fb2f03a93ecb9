import { Notifier } from '../../lib/async/notifier.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import { Health, HealthCheckResponse_ServingStatus as Status } from '../../protocol/proto/health.ts';
import { serverBusyError } from '../../protocol/status.ts';
import { defineService, type RpcService } from './service.ts';

export interface HealthOptions {
  readonly services: readonly RpcService[];
  readonly isReady: () => boolean;
  /** Aborts when the server starts to shut down, which ends every `Watch` call. */
  readonly stopping: AbortSignal;
  readonly clock: Clock;
}

/** Health checks bypass the limit on concurrent calls, so long-lived `Watch` calls need a limit of their own. */
const MAX_WATCHERS = 1000;

/** Creates the service `grpc.health.v1.Health`. Every service has the status of the whole server, whose name is "". */
export function createHealthService({ services, isReady, stopping, clock }: HealthOptions): RpcService {
  const names = new Set(['', Health.typeName, ...services.map(({ descriptor }) => descriptor.typeName)]);
  const getStatus = (service: string): Status => {
    if (!names.has(service)) return Status.SERVICE_UNKNOWN;
    return isReady() ? Status.SERVING : Status.NOT_SERVING;
  };
  let watchers = 0;
  return defineService(Health, {
    async check({ service }) {
      if (!names.has(service)) throw new KilnError(Code.NOT_FOUND, `there is no service ${quote(service)}`);
      return { status: getStatus(service) };
    },

    async *watch({ service }, call) {
      if (watchers >= MAX_WATCHERS) {
        throw serverBusyError(`${MAX_WATCHERS} calls are watching this server's health, and this limit is fixed`);
      }
      const stop = new Notifier();
      using _stop = stop.notifyOnAbort(stopping);
      watchers++;
      try {
        let sent: Status | undefined;
        for (;;) {
          const status = getStatus(service);
          if (status !== sent) yield { status };
          sent = status;
          if (stopping.aborted || call.signal.aborted) return;
          // Nothing announces a change of readiness, so it is polled each second. A shutdown ends the wait early.
          await stop.wait(clock, SECOND, call.signal);
        }
      } finally {
        watchers--;
      }
    },
  });
}
