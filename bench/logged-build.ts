// Makes the calls of a Bazel build that has only a remote cache, and that uploads its compact execution log.

import { buffer } from 'node:stream/consumers';
import { create, type MessageInitShape } from '@bufbuild/protobuf';
import { anyPack } from '@bufbuild/protobuf/wkt';
import { compressStream } from '../dist/lib/compression/zstd.js';
import { Code } from '../dist/lib/errors.js';
import { createBlob, toBlobStream } from '../dist/protocol/blob.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { BuildEventSchema } from '../dist/protocol/proto/bazel-events.js';
import { PublishBuildEvent } from '../dist/protocol/proto/build-events.js';
import { ActionCache, ContentAddressableStorage as Cas } from '../dist/protocol/proto/reapi.js';
import { encodeMetadata } from './bazel-headers.ts';
import { forEachNumber, type HashedBlob, hashBlob } from './blobs.ts';
import type { ProjectSpawn } from './cpp-project.ts';
import { encodeExecutionLog } from './execution-log-writer.ts';
import { bytesField, digestField, frame, frameRequest } from './messages.ts';
import type { KilnProcess } from './server.ts';
import { checkAnswer, type Target } from './target.ts';

type EventPayload = MessageInitShape<typeof BuildEventSchema>['payload'];

const JOBS = 32;

const hashText = (text: string): HashedBlob => hashBlob(Buffer.from(text, 'latin1'));
const blobField = (number: number, { digest, data }: HashedBlob): string =>
  digestField(number, digest.hash, data.length);

/** Makes each spawn's cache requests, and notes its digest and outcome in it. Returns the number of misses. */
export async function runSpawns(target: Target, id: string, packages: readonly ProjectSpawn[][]): Promise<number> {
  let misses = 0;
  await forEachNumber(packages.length, JOBS, async (number) => {
    for (const spawn of packages[number] ?? []) {
      await runSpawn(target, id, spawn);
      if (!spawn.cacheHit) misses++;
    }
  });
  return misses;
}

/** After a miss, Bazel uploads the action, its command, its outputs and its result, but not its inputs. */
async function runSpawn(target: Target, id: string, spawn: ProjectSpawn): Promise<void> {
  const outputs = Object.entries(spawn.outputs).map(([path, contents]) => ({ path, blob: hashText(contents) }));
  const commandFields = [
    ...spawn.args.map((argument) => bytesField(1, argument)),
    ...Object.entries(spawn.env).map(([name, value]) => bytesField(2, bytesField(1, name) + bytesField(2, value))),
    ...outputs.map(({ path }) => bytesField(7, path)),
  ];
  const command = hashText(commandFields.join(''));
  const action = hashText(blobField(1, command) + blobField(2, hashText(spawn.inputsKey)));
  const labels = { targetId: spawn.target, actionMnemonic: spawn.mnemonic, actionId: action.digest.hash };
  const options = { metadata: encodeMetadata({ toolDetails: { toolName: 'bazel' }, toolInvocationId: id, ...labels }) };
  spawn.digest = { wire: action.digest };
  spawn.startedAt = Date.now();
  const { status } = await target.call(ActionCache.method.getActionResult, [frame(blobField(2, action))], options);
  checkAnswer(status === Code.OK || status === Code.NOT_FOUND, `a look-up had the status ${status}`);
  spawn.cacheHit = status === Code.OK;
  if (spawn.cacheHit) return;
  const blobs = [action, command, ...outputs.map(({ blob }) => blob)];
  const uploads = blobs.map((blob) => bytesField(2, blobField(1, blob) + bytesField(2, blob.data.toString('latin1'))));
  const result = outputs.map(({ path, blob }) => bytesField(2, bytesField(1, path) + blobField(2, blob))).join('');
  await target.send(Cas.method.findMissingBlobs, [frame(blobs.map((blob) => blobField(2, blob)).join(''))], options);
  await target.send(Cas.method.batchUpdateBlobs, [frame(uploads.join(''))], options);
  await target.send(
    ActionCache.method.updateActionResult,
    [frame(blobField(2, action) + bytesField(3, result))],
    options,
  );
}

/** Stores the log of spawns that have run, and returns its URI and its compressed size. */
export async function uploadLog(
  { cas }: KilnProcess,
  packages: readonly ProjectSpawn[][],
): Promise<{ uri: string; size: number }> {
  const log = createBlob(SHA256, await buffer(compressStream(encodeExecutionLog(packages.flat()))));
  const { digest } = log;
  await cas.write(toBlobStream(log));
  return { uri: `bytestream://localhost/blobs/${digest.hash}/${digest.size}`, size: digest.size };
}

/** Publishes a build's events, which name its log, and resolves when the server has ended the stream. */
export async function publishEvents(target: Target, id: string, logUri: string): Promise<void> {
  const workspaceStatus = { BUILD_USER: 'dev', BUILD_HOST: 'desk' };
  const payloads: EventPayload[] = [
    {
      case: 'started',
      value: { command: 'build', buildToolVersion: '9.0.0', workspaceDirectory: '/home/dev/project' },
    },
    {
      case: 'workspaceStatus',
      value: { item: Object.entries(workspaceStatus).map(([key, value]) => ({ key, value })) },
    },
    { case: 'finished', value: { exitCode: { code: 0 } } },
    {
      case: 'buildToolLogs',
      value: { log: [{ name: 'execution_log.binpb.zst', file: { case: 'uri', value: logUri } }] },
    },
  ];
  const pack = (payload: EventPayload) => anyPack(BuildEventSchema, create(BuildEventSchema, { payload }));
  const events = [
    ...payloads.map((payload) => ({ case: 'bazelEvent', value: pack(payload) }) as const),
    { case: 'componentStreamFinished', value: {} } as const,
  ];
  const method = PublishBuildEvent.method.publishBuildToolEventStream;
  const streamId = { buildId: id, invocationId: id };
  const requests = events.map((event, index) =>
    frameRequest(method, { orderedBuildEvent: { streamId, sequenceNumber: BigInt(index + 1), event: { event } } }),
  );
  await target.send(method, requests);
}
