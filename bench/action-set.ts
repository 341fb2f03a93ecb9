// Distinct cacheable actions, for the loads that execute them.
import { randomUUID } from 'node:crypto';
import { create, type DescMessage, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import * as reapi from '../dist/protocol/proto/reapi.js';
import { forEachNumber, type HashedBlob, hashBlob } from './blobs.ts';
import { bytesField, digestField, frame } from './messages.ts';
import { checkAnswer, isOk, type Target } from './target.ts';

const BATCH_SIZE = 1000;
const SALT_FIELD = reapi.ActionSchema.field.salt.number;
const ACTION_DIGEST_FIELD = reapi.ExecuteRequestSchema.field.actionDigest.number;

export const OUTPUT_PATH = 'out';

function encode<Schema extends DescMessage>(schema: Schema, fields: MessageInitShape<Schema>): Buffer {
  return Buffer.from(toBinary(schema, create(schema, fields)));
}

export async function storeHashedBlobs(target: Target, requests: HashedBlob[]): Promise<void> {
  const { responses } = await target.request(reapi.ContentAddressableStorage.method.batchUpdateBlobs, { requests });
  checkAnswer(responses.length === requests.length && responses.every(isOk), `${target.name} refused a blob`);
}

/** Stores actions that no server has seen, and returns an encoded Execute request for each. They differ in `salt`. */
export async function storeActionSet(target: Target, count: number): Promise<Buffer[]> {
  const command = hashBlob(
    encode(reapi.CommandSchema, { arguments: ['true', randomUUID()], outputPaths: [OUTPUT_PATH] }),
  );
  const root = hashBlob(encode(reapi.DirectorySchema, { symlinks: [{ name: 'link', target: '.' }] }));
  await storeHashedBlobs(target, [command, root]);
  const shared = encode(reapi.ActionSchema, { commandDigest: command.digest, inputRootDigest: root.digest }).toString(
    'latin1',
  );
  const executeRequests: Buffer[] = [];
  await forEachNumber(Math.ceil(count / BATCH_SIZE), 4, (batch) => {
    const actions = Array.from({ length: Math.min(BATCH_SIZE, count - batch * BATCH_SIZE) }, (_, index) =>
      hashBlob(Buffer.from(shared + bytesField(SALT_FIELD, `${batch}.${index}`), 'latin1')),
    );
    for (const { digest, data } of actions) {
      executeRequests.push(frame(digestField(ACTION_DIGEST_FIELD, digest.hash, data.length)));
    }
    return storeHashedBlobs(target, actions);
  });
  return executeRequests;
}
