import { hash, randomUUID } from 'node:crypto';
import { create, toBinary } from '@bufbuild/protobuf';
import { anyPack, anyUnpack } from '@bufbuild/protobuf/wkt';
import { BotStatus, Bots, LeaseState } from '../dist/proto/bots.js';
import * as reapi from '../dist/proto/reapi.js';
import { store } from './small-loads.js';
import { check, isOk } from './target.js';

const BOTS = 16;

/** A bot as BuildGrid has them: it asks for a lease, and reports it done in its next call. */
async function simulateBot(target, result) {
  const botId = randomUUID();
  const worker = { devices: [{ handle: botId, properties: [{ key: 'OSFamily', value: 'linux' }] }] };
  let session = await target.askFor(Bots.method.createBotSession, {
    parent: '',
    botSession: { botId, status: BotStatus.OK, worker },
  });
  for (;;) {
    const offered = session.leases.filter(({ state }) => state === LeaseState.PENDING || state === LeaseState.ACTIVE);
    const leases = offered.map(({ id }) => ({ id, state: LeaseState.COMPLETED, result, status: {} }));
    const botSession = { name: session.name, botId, status: BotStatus.OK, worker, leases };
    session = await target.askFor(Bots.method.updateBotSession, { name: session.name, botSession });
  }
}

/** Jobs from `Execute` to their results. */
export async function jobs(target) {
  const blobOf = (schema, fields) => {
    const data = toBinary(schema, create(schema, fields));
    return { data, digest: { hash: hash('sha256', data), sizeBytes: BigInt(data.length) } };
  };
  const command = blobOf(reapi.CommandSchema, { arguments: ['true', randomUUID()] });
  const root = blobOf(reapi.DirectorySchema, { symlinks: [{ name: 'link', target: '.' }] });
  const action = blobOf(reapi.ActionSchema, {
    commandDigest: command.digest,
    inputRootDigest: root.digest,
    doNotCache: true,
  });
  await store(target, [command, root, action]);
  const result = anyPack(
    reapi.ActionResultSchema,
    create(reapi.ActionResultSchema, { exitCode: 0, executionMetadata: { worker: 'bench' } }),
  );
  // They end with the connection. One that fails sooner shows as a job that takes too long.
  for (let count = 0; count < BOTS; count++) simulateBot(target, result).catch(() => {});
  const call = async () => {
    const operation = await target.askFor(reapi.Execution.method.execute, {
      actionDigest: action.digest,
      skipCacheLookup: true,
    });
    const response = operation.done && anyUnpack(operation.result.value, reapi.ExecuteResponseSchema);
    check(response && isOk(response) && response.result?.exitCode === 0, 'the job did not succeed');
  };
  return { call, items: 1, unit: 'jobs', lanes: 2 * BOTS };
}
