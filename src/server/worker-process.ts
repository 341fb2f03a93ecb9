import { messageOf } from '../core/errors.ts';
import type { RunnerSettings } from '../runner/runner.ts';
import type { LogLevel } from '../telemetry/levels.ts';
import { createLogger } from '../telemetry/log.ts';
import type { WorkerSettings } from '../worker/worker.ts';

/* The program that a server starts as its built-in worker or runner. It takes its orders over Node's IPC channel. */

export type Role =
  | { readonly name: 'worker'; readonly settings: WorkerSettings }
  | { readonly name: 'runner'; readonly settings: RunnerSettings };

export type Order = { readonly start: Role; readonly logLevel: LogLevel } | 'drain' | 'interrupt';

export type Notice = { readonly ready: string } | { readonly failed: string };

function tell(notice: Notice): Promise<unknown> {
  return new Promise((resolve) => process.send?.(notice, resolve));
}

async function work({ name, settings }: Role, logLevel: LogLevel): Promise<void> {
  const log = createLogger(logLevel).child({ part: name });
  const worker =
    name === 'worker'
      ? await (await import('../worker/worker.ts')).startWorker(settings, { log })
      : await (await import('../runner/runner.ts')).startRunner(settings, { log });
  process.on('message', (order: Order) => (order === 'drain' ? worker.drain() : worker.interrupt()));
  // The server was killed. Its successor starts a worker of its own, and these actions with it.
  process.on('disconnect', worker.abandon);
  if (!process.connected) worker.abandon();
  void worker.joined.then(() => tell({ ready: worker.description }));
  await worker.done;
}

// A service manager signals every process of a service. The server decides when this one stops.
for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => {});

process.once('message', async ({ start, logLevel }: Exclude<Order, string>) => {
  try {
    await work(start, logLevel);
    process.exit(0);
  } catch (error) {
    await tell({ failed: messageOf(error) });
    process.exit(1);
  }
});
