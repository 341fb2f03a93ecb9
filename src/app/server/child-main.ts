import type { RunnerSettings } from '../../ci/runner/runner.ts';
import type { WorkerSettings } from '../../execution/worker/worker.ts';
import { errorMessage } from '../../lib/errors.ts';
import { reloadWatchedFiles } from '../../lib/fs/reloadable.ts';
import type { LogLevel } from '../../lib/telemetry/levels.ts';
import { createLogger, type Logger } from '../../lib/telemetry/log.ts';
import { allowExitWithoutTerminal } from '../../lib/terminal/hangup.ts';
import type { ChildService } from './child.ts';
import { allowManyListeners } from './max-listeners.ts';
import type { SecondarySettings } from './processes/cluster.ts';

/*
 * The entry point of the child processes that `ChildSupervisor` forks. The parent's first IPC message says what to run:
 * the built-in worker, the built-in CI runner, or a secondary, which is one of the extra processes of `--processes`.
 */

export type ChildRole =
  | { readonly name: 'worker'; readonly settings: WorkerSettings }
  | { readonly name: 'runner'; readonly settings: RunnerSettings }
  | { readonly name: 'server process'; readonly settings: SecondarySettings };

/**
 * A message from the server to its child. `start` comes first, and only once. `drain` stops the child once its work in
 * progress has finished, and `interrupt` stops it without waiting. `reload` passes on a SIGHUP.
 */
export type ParentMessage =
  { readonly start: ChildRole; readonly logLevel: LogLevel } | 'drain' | 'interrupt' | 'reload';

/** The child's answer to `start`: its description once it is ready, or why it failed. */
export type ChildMessage = { readonly ready: string } | { readonly failed: string };

function sendToParent(message: ChildMessage): Promise<unknown> {
  return new Promise((resolve) => process.send?.(message, resolve));
}

async function startService({ name, settings }: ChildRole, log: Logger): Promise<ChildService> {
  if (name === 'worker') return (await import('../../execution/worker/worker.ts')).startWorker(settings, { log });
  if (name === 'runner') return (await import('../../ci/runner/runner.ts')).startRunner(settings, { log });
  return (await import('./processes/secondary.ts')).startSecondaryProcess(settings, log);
}

async function runService(role: ChildRole, logLevel: LogLevel): Promise<void> {
  const service = await startService(role, createLogger(logLevel).child({ part: role.name }));
  process.on('message', (message: ParentMessage) => {
    if (message === 'drain') service.drain();
    else if (message === 'interrupt') service.interrupt();
    else if (message === 'reload') reloadWatchedFiles();
  });
  // A disconnect means that the server was killed. The next server starts its own worker, and runs these actions again.
  process.on('disconnect', service.abandon);
  if (!process.connected) service.abandon();
  // A worker or runner has joined once the server has accepted its session.
  void service.joined.then(() => sendToParent({ ready: service.description }));
  await service.done;
}

allowManyListeners();
allowExitWithoutTerminal();

// A service manager may signal every process of a service. Only the server decides when its children stop or reload.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => {});

process.once('message', async ({ start, logLevel }: Exclude<ParentMessage, string>) => {
  try {
    await runService(start, logLevel);
    process.exit(0);
  } catch (error) {
    await sendToParent({ failed: errorMessage(error) });
    process.exit(1);
  }
});
