import type { RunnerSettings } from '../../ci/runner/runner.ts';
import type { WorkerSettings } from '../../execution/worker/worker.ts';
import { messageOf } from '../../lib/errors.ts';
import type { LogLevel } from '../../lib/telemetry/levels.ts';
import { createLogger, type Logger } from '../../lib/telemetry/log.ts';
import type { Child } from './child.ts';
import { allowManyListeners } from './listeners.ts';
import type { MemberSettings } from './processes/team.ts';

/* The program that a server starts as its built-in worker or runner, or as another of its processes. It takes its orders over Node's IPC channel. */

export type Role =
  | { readonly name: 'worker'; readonly settings: WorkerSettings }
  | { readonly name: 'runner'; readonly settings: RunnerSettings }
  | { readonly name: 'server process'; readonly settings: MemberSettings };

export type Order = { readonly start: Role; readonly logLevel: LogLevel } | 'drain' | 'interrupt';

export type Notice = { readonly ready: string } | { readonly failed: string };

function tell(notice: Notice): Promise<unknown> {
  return new Promise((resolve) => process.send?.(notice, resolve));
}

async function begin({ name, settings }: Role, log: Logger): Promise<Child> {
  if (name === 'worker') return (await import('../../execution/worker/worker.ts')).startWorker(settings, { log });
  if (name === 'runner') return (await import('../../ci/runner/runner.ts')).startRunner(settings, { log });
  return (await import('./processes/member.ts')).startMember(settings, log);
}

async function work(role: Role, logLevel: LogLevel): Promise<void> {
  const worker = await begin(role, createLogger(logLevel).child({ part: role.name }));
  process.on('message', (order: Order) => (order === 'drain' || order === 'interrupt') && worker[order]());
  // The server was killed. Its successor starts a worker of its own, and these actions with it.
  process.on('disconnect', worker.abandon);
  if (!process.connected) worker.abandon();
  void worker.joined.then(() => tell({ ready: worker.description }));
  await worker.done;
}

allowManyListeners();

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
