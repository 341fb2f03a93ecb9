import { timestampDate } from '@bufbuild/protobuf/wkt';
import { sleep } from '../../../lib/async/notifier.ts';
import { systemClock } from '../../../lib/clock.ts';
import { Code, KilnError, quote } from '../../../lib/errors.ts';
import { formatDuration } from '../../../lib/units.ts';
import {
  ListWorkersResponseSchema,
  type WorkerStatus,
  WorkerStatusSchema,
  Workers,
} from '../../../protocol/proto/workers.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import type { ClientFlags } from '../connection-options.ts';
import { escapeControlChars, formatTable, printNotice, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { toProtoJson } from './display.ts';

const POLL_INTERVAL_MS = 500;

export async function printWorkers(flags: ClientFlags): Promise<void> {
  const { instanceName } = flags;
  const response = await withRemote(flags, (remote) => remote.call(Workers.method.listWorkers, { instanceName }));
  const rows = response.workers.map((worker) => [
    worker.name,
    describeState(worker),
    String(worker.running),
    String(worker.slots),
    worker.drainedAt ? `${timestampDate(worker.drainedAt).toISOString()} by ${worker.drainedBy}` : '',
  ]);
  const table = formatTable([['NAME', 'STATE', 'RUNNING', 'SLOTS', 'DRAINED'], ...rows]);
  printResult(flags, toProtoJson(ListWorkersResponseSchema, response), table);
}

/** Drains a worker. With `waitMs`, it then waits for up to that long until the worker is idle. */
export async function requestDrain(name: string, waitMs: number | undefined, flags: ClientFlags): Promise<void> {
  const worker = await withRemote(flags, async (remote) => {
    const drained = await remote.call(Workers.method.drainWorker, { instanceName: remote.instance, name });
    return waitMs === undefined ? drained : waitUntilIdle(remote, drained, waitMs);
  });
  const state = worker.running > 0 ? `draining, with ${countActions(worker)} still running` : 'drained and idle';
  printResult(flags, toProtoJson(WorkerStatusSchema, worker), escapeControlChars(`${name} is ${state}.`));
}

export async function requestUndrain(name: string, flags: ClientFlags): Promise<void> {
  const request = { instanceName: flags.instanceName, name };
  const worker = await withRemote(flags, (remote) => remote.call(Workers.method.undrainWorker, request));
  const text = `${name} takes actions again${worker.connected ? '' : ' when it connects'}.`;
  printResult(flags, toProtoJson(WorkerStatusSchema, worker), escapeControlChars(text));
}

async function waitUntilIdle(remote: RemoteInstance, drained: WorkerStatus, waitMs: number): Promise<WorkerStatus> {
  const { name } = drained;
  const deadline = systemClock.now() + waitMs;
  let worker = drained;
  if (worker.running > 0) printNotice(`Waiting for ${countActions(worker)} to finish.`);
  while (worker.running > 0) {
    if (systemClock.now() >= deadline) {
      throw new KilnError(
        Code.DEADLINE_EXCEEDED,
        `${quote(name)} still runs ${countActions(worker)} after ${formatDuration(waitMs)}, and stays drained; ` +
          'wait again, or cancel its work with kiln operation cancel',
      );
    }
    await sleep(systemClock, POLL_INTERVAL_MS);
    worker = await remote.call(Workers.method.getWorker, { instanceName: remote.instance, name });
    if (!worker.drainedAt) {
      throw new KilnError(
        Code.ABORTED,
        `${quote(name)} was undrained during the wait; drain it again to stop its work`,
      );
    }
  }
  return worker;
}

function describeState({ connected, drainedAt, running }: WorkerStatus): string {
  if (!connected) return 'disconnected';
  if (!drainedAt) return 'active';
  return running > 0 ? 'draining' : 'drained';
}

function countActions({ running }: WorkerStatus): string {
  return running === 1 ? '1 action' : `${running} actions`;
}
