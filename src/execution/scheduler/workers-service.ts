import type { MessageInitShape } from '@bufbuild/protobuf';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { type WorkerStatusSchema, Workers } from '../../protocol/proto/workers.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import type { SchedulerDeps } from './deps.ts';
import type { SchedulerPool } from './pool.ts';
import { toRequesterText } from './requester.ts';
import { unknownWorkerError } from './store/drains.ts';
import { ABSENT_WORKER, type WorkerRecord } from './store/workers.ts';

/** Implements `kiln.v1.Workers`, which lists and drains the workers of an instance's pool. */
export function createWorkersService(pools: InstanceLookup<SchedulerPool>): RpcService {
  const getScheduler = (instanceName: string): SchedulerDeps => pools(parseInstanceName(instanceName)).scheduler;
  return defineService(Workers, {
    async listWorkers({ instanceName }) {
      return { workers: (await getScheduler(instanceName).store.listWorkers()).map(toWorkerStatus) };
    },

    async getWorker({ instanceName, name }) {
      const [worker] = await getScheduler(instanceName).store.listWorkers(name);
      if (!worker) throw unknownWorkerError(name);
      return toWorkerStatus(worker);
    },

    drainWorker: async ({ instanceName, name }, { context }) =>
      toWorkerStatus(await setDrained(getScheduler(instanceName), { name, isDrained: true }, context.caller)),

    undrainWorker: async ({ instanceName, name }, { context }) =>
      toWorkerStatus(await setDrained(getScheduler(instanceName), { name, isDrained: false }, context.caller)),
  });
}

/** Drains a worker or undoes that, logs who asked, and returns the worker's new state. */
export async function setDrained(
  { store, log }: SchedulerDeps,
  { name, isDrained }: { name: string; isDrained: boolean },
  caller: string,
): Promise<WorkerRecord> {
  await (isDrained ? store.drainWorker(name, toRequesterText(caller)) : store.undrainWorker(name));
  log.info({ worker: name, caller }, isDrained ? 'a worker was drained' : 'a worker was undrained');
  const [worker] = await store.listWorkers(name);
  return worker ?? { ...ABSENT_WORKER, name };
}

function toWorkerStatus({
  name,
  isConnected,
  slots,
  busy,
  drain,
}: WorkerRecord): MessageInitShape<typeof WorkerStatusSchema> {
  return {
    name,
    connected: isConnected,
    slots,
    running: busy,
    drainedBy: drain?.by,
    drainedAt: drain && timestampFromMs(drain.at),
  };
}
