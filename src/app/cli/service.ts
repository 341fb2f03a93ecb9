import type { Worker, WorkerSettings } from '../../execution/worker/worker.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { print } from './output.ts';
import type { StopSignals } from './signals.ts';

interface ServiceOptions extends Pick<WorkerSettings, 'remote' | 'slots'> {
  readonly kind: 'Worker' | 'Runner';
  readonly json?: boolean;
  readonly stop: StopSignals;
  readonly log: Logger;
}

/**
 * Supervises a worker or a CI runner until it exits, and prints its startup message once it has joined the server.
 * After the first signal it takes no new jobs. The second interrupts its running jobs, which the server then requeues.
 */
export async function workUntilStopped(
  { name, description: isolation, joined, done, drain, interrupt }: Worker,
  { kind, remote, slots, json, stop, log }: ServiceOptions,
): Promise<void> {
  const startupJson = { name, remote, slots, [kind === 'Worker' ? 'sandbox' : 'workspaces']: isolation };
  const startupText = `${kind} ${name} has joined ${remote} with ${slots} slots; ${isolation}.`;
  void joined.then(() => print(json ? JSON.stringify(startupJson) : startupText));
  void stop.first.then(() => {
    log.info('stopping after the running actions finish; send a second signal to requeue them and stop now');
    drain();
  });
  void stop.second.then(interrupt);
  await done;
}
