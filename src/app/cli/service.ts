import { type Command, Option } from 'commander';
import type { Worker, WorkerSettings } from '../../execution/worker/worker.ts';
import { systemClock } from '../../lib/clock.ts';
import { type ListenAddress, parseListenAddress } from '../../lib/net/hosts.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { formatDuration, parseDuration } from '../../lib/units.ts';
import { flagParser } from './options.ts';
import { print } from './output.ts';
import type { StopSignals } from './signals.ts';

/** The flags by which a worker or a runner fits the service manager that runs it. */
export interface SupervisionFlags {
  drainTimeout?: number;
  healthAddress?: ListenAddress;
  json?: boolean;
}

interface ServiceOptions extends Pick<WorkerSettings, 'remote' | 'slots'>, SupervisionFlags {
  readonly kind: 'Worker' | 'Runner';
  readonly stop: StopSignals;
  readonly log: Logger;
}

export function addSupervisionOptions(command: Command): void {
  command
    .option(
      '--drain-timeout <duration>',
      'after SIGTERM, how long running jobs may go on before they are handed back to the queue (default: until they end)',
      flagParser(parseDuration),
    )
    .addOption(
      new Option('--health-address <address>', 'serve /healthz and /readyz over HTTP on this HOST:PORT').argParser(
        flagParser(parseListenAddress),
      ),
    );
}

/**
 * Starts a worker or a CI runner, prints its startup message once it has joined the server, and supervises it until it
 * exits. After the first signal it takes no new jobs. The second signal, or the end of `drainTimeout`, interrupts its
 * running jobs, which the server then requeues.
 */
export async function workUntilStopped(start: () => Promise<Worker>, options: ServiceOptions): Promise<void> {
  const { kind, remote, slots, json, drainTimeout, healthAddress, stop, log } = options;
  let hasJoined = false;
  let isDraining = false;
  using _probes =
    healthAddress &&
    (await (await import('./probe-server.ts')).serveProbes(healthAddress, () => hasJoined && !isDraining));
  const { name, description: isolation, joined, done, drain, interrupt } = await start();
  const startupJson = { name, remote, slots, [kind === 'Worker' ? 'sandbox' : 'workspaces']: isolation };
  const startupText = `${kind} ${name} has joined ${remote} with ${slots} slots; ${isolation}.`;
  void joined.then(() => {
    hasJoined = true;
    print(json ? JSON.stringify(startupJson) : startupText);
  });

  const jobs = kind === 'Worker' ? 'actions' : 'jobs';
  let cancelTimeout: (() => void) | undefined;
  void stop.first.then(() => {
    isDraining = true;
    log.info(`stopping after the running ${jobs} finish; send a second signal to requeue them and stop now`);
    drain();
    if (drainTimeout === undefined) return;
    cancelTimeout = systemClock.after(drainTimeout, () => {
      log.warn(`requeueing the ${jobs} that did not finish in ${formatDuration(drainTimeout)} (--drain-timeout)`);
      interrupt();
    });
  });
  void stop.second.then(interrupt);
  await done.finally(() => cancelTimeout?.());
}
