// Loads of jobs, each of which lasts from `Execute` to its completed operation.
import { randomBytes } from 'node:crypto';
import { create, toBinary } from '@bufbuild/protobuf';
import { AnySchema, anyPack } from '@bufbuild/protobuf/wkt';
import { OperationSchema } from '../dist/protocol/proto/operations.js';
import { ActionResultSchema, ExecuteResponseSchema, Execution } from '../dist/protocol/proto/reapi.js';
import { OUTPUT_PATH, storeActionSet, storeHashedBlobs } from './action-set.ts';
import { hashBlob } from './blobs.ts';
import type { Load } from './measure.ts';
import { FieldReader, splitMessages } from './messages.ts';
import { SimulatedBot } from './simulated-bot.ts';
import { checkAnswer, type Target } from './target.ts';

/** The client keeps this many jobs in progress for each slot, so that the queue is never empty. */
const JOBS_PER_SLOT = 4;
const RESPONSE = ExecuteResponseSchema.field;

interface JobLoadOptions {
  /** The number of actions to store beforehand. Each runs once. */
  readonly actions: number;
  readonly bots: number;
  readonly slots: number;
  /** The number of jobs in progress. By default it keeps every slot busy. */
  readonly concurrency?: number;
}

export function createJobLoads({ actions }: Pick<JobLoadOptions, 'actions'>) {
  return {
    'jobs-one-slot': (target: Target) => prepareJobLoad(target, { actions, bots: 64, slots: 1 }),
    'jobs-many-slots': (target: Target) => prepareJobLoad(target, { actions, bots: 8, slots: 16 }),
  };
}

export async function prepareJobLoad(target: Target, options: JobLoadOptions): Promise<Load> {
  const { actions, bots: count, slots, concurrency = JOBS_PER_SLOT * count * slots } = options;
  const requests = await storeActionSet(target, actions);
  const result = await storeResult(target);
  const bots = Array.from({ length: count }, (_, index) => new SimulatedBot(target.getReplica(index), slots, result));
  // Nothing handles the rejection of a bot that fails, so it ends the benchmark.
  for (const bot of bots) void bot.run();
  const call = async () => {
    const request = requests.pop();
    if (!request) throw new Error(`the load has used all of its ${actions} actions: raise --actions`);
    const operation = splitMessages(await target.send(Execution.method.execute, [request])).at(-1);
    checkAnswer(operation && hasRun(operation), `${target.name} did not run a job`);
  };
  const stop = () => Promise.all(bots.map((bot) => bot.stop()));
  return { call, stop, items: 1, unit: 'jobs', concurrency };
}

/** Stores one output, and returns the encoded result that every bot reports. */
async function storeResult(target: Target): Promise<Buffer> {
  const output = hashBlob(randomBytes(100));
  await storeHashedBlobs(target, [output]);
  const outputFiles = [{ path: OUTPUT_PATH, digest: output.digest }];
  const result = create(ActionResultSchema, { outputFiles, executionMetadata: { worker: 'bench' } });
  return Buffer.from(toBinary(AnySchema, anyPack(ActionResultSchema, result)));
}

/** Whether an encoded operation has a result with an output, which did not come from the cache, and no error. */
function hasRun(encoded: Buffer): boolean {
  const operation = new FieldReader(encoded, 0);
  if (!operation.find(OperationSchema.field.response.number)) return false;
  const packed = operation.message();
  if (!packed.find(AnySchema.field.value.number)) return false;
  let hasOutput = false;
  for (const response = packed.message(); response.next(); ) {
    if (response.number === RESPONSE.cachedResult.number) return false;
    if (response.number === RESPONSE.status.number && response.message().find(1)) return false;
    if (response.number === RESPONSE.result.number) {
      hasOutput = response.message().find(ActionResultSchema.field.outputFiles.number);
    }
  }
  return hasOutput;
}
