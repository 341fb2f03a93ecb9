import { Notifier } from '../../lib/async/notifier.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import { Health, HealthCheckResponse_ServingStatus as Status } from '../../protocol/proto/health.ts';
import { serverBusyError } from '../../protocol/wire/messages.ts';
import { defineService, type RpcService } from './service.ts';

export interface HealthOptions {
  readonly services: readonly RpcService[];
  readonly isReady: () => boolean;
  readonly stopping: AbortSignal;
  readonly clock: Clock;
}

/** Probes count towards no limit, so those that stay have one of their own. */
const MAX_WATCHERS = 1000;

/** Every service is as healthy as the whole server, which the empty name stands for. */
export function createHealthService({ services, isReady, stopping, clock }: HealthOptions): RpcService {
  const names = new Set(['', Health.typeName, ...services.map(({ descriptor }) => descriptor.typeName)]);
  const getStatus = (service: string): Status =>
    names.has(service) ? (isReady() ? Status.SERVING : Status.NOT_SERVING) : Status.SERVICE_UNKNOWN;
  let watchers = 0;
  return defineService(Health, {
    async check({ service }) {
      if (!names.has(service)) throw new KilnError(Code.NOT_FOUND, `there is no service ${quote(service)}`);
      return { status: getStatus(service) };
    },

    async *watch({ service }, call) {
      if (watchers >= MAX_WATCHERS) throw serverBusyError(`${MAX_WATCHERS} calls are watching this server's health`);
      const stop = new Notifier();
      using _stop = stop.notifyOnAbort(stopping);
      watchers++;
      try {
        for (let sent: Status | undefined; ; await stop.wait(clock, SECOND, call.signal)) {
          const status = getStatus(service);
          if (status !== sent) yield { status };
          sent = status;
          if (stopping.aborted || call.signal.aborted) return;
        }
      } finally {
        watchers--;
      }
    },
  });
}
