import { randomUUID } from 'node:crypto';
import { create, type DescMessage, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { type Any, anyPack, anyUnpack } from '@bufbuild/protobuf/wkt';
import { BotStatus, Bots, LeaseState } from '../dist/protocol/proto/bots.js';
import * as reapi from '../dist/protocol/proto/reapi.js';
import { hashBlob } from './blobs.ts';
import type { Load } from './measure.ts';
import { checkAnswer, isOk, type Target } from './target.ts';

const BOTS = 16;

/** Acts as one of BuildGrid's bots: it asks for a lease, and reports it as completed in its next call. */
async function simulateBot(target: Target, result: Any): Promise<never> {
  const botId = randomUUID();
  const worker = { devices: [{ handle: botId, properties: [{ key: 'OSFamily', value: 'linux' }] }] };
  let session = await target.request(Bots.method.createBotSession, {
    parent: '',
    botSession: { botId, status: BotStatus.OK, worker },
  });
  for (;;) {
    const offered = session.leases.filter(({ state }) => state === LeaseState.PENDING || state === LeaseState.ACTIVE);
    const leases = offered.map(({ id }) => ({ id, state: LeaseState.COMPLETED, result, status: {} }));
    const botSession = { name: session.name, botId, status: BotStatus.OK, worker, leases };
    session = await target.request(Bots.method.updateBotSession, { name: session.name, botSession });
  }
}

function encode<Schema extends DescMessage>(schema: Schema, fields: MessageInitShape<Schema>) {
  return hashBlob(Buffer.from(toBinary(schema, create(schema, fields))));
}

/** Prepares a load of jobs, each of which lasts from `Execute` to its result. */
export async function prepareJobLoad(target: Target): Promise<Load> {
  const command = encode(reapi.CommandSchema, { arguments: ['true', randomUUID()] });
  const root = encode(reapi.DirectorySchema, { symlinks: [{ name: 'link', target: '.' }] });
  const action = encode(reapi.ActionSchema, {
    commandDigest: command.digest,
    inputRootDigest: root.digest,
    doNotCache: true,
  });
  const { batchUpdateBlobs } = reapi.ContentAddressableStorage.method;
  const { responses } = await target.request(batchUpdateBlobs, { requests: [command, root, action] });
  checkAnswer(responses.every(isOk), 'a blob was refused');
  const result = anyPack(
    reapi.ActionResultSchema,
    create(reapi.ActionResultSchema, { exitCode: 0, executionMetadata: { worker: 'bench' } }),
  );
  // The bots stop when the connection closes. If one fails sooner, that shows as a job that takes too long.
  for (let count = 0; count < BOTS; count++) simulateBot(target, result).catch(() => {});
  const call = async () => {
    const operation = await target.request(reapi.Execution.method.execute, {
      actionDigest: action.digest,
      skipCacheLookup: true,
    });
    const response =
      operation.done &&
      operation.result.case === 'response' &&
      anyUnpack(operation.result.value, reapi.ExecuteResponseSchema);
    checkAnswer(response && isOk(response) && response.result?.exitCode === 0, 'the job did not succeed');
  };
  return { call, items: 1, unit: 'jobs', concurrency: 2 * BOTS };
}
