// Stores and runs actions through Kiln's own client.
import { randomBytes } from 'node:crypto';
import { create, type DescMessage, type MessageInitShape } from '@bufbuild/protobuf';
import { writeBlobs } from '../dist/cache/storage/blob-store.js';
import type { Blob } from '../dist/protocol/blob.js';
import { type Digest, toDigestMessage } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { type ActionResult, ActionSchema, CommandSchema, DirectorySchema } from '../dist/protocol/proto/reapi.js';
import { encodeAsBlob } from '../dist/protocol/wire/messages.js';
import { executeRemotely } from '../dist/transport/client/execution-client.js';
import type { KilnProcess } from './server.ts';

export function encodeMessageBlob<Schema extends DescMessage>(schema: Schema, fields?: MessageInitShape<Schema>): Blob {
  return encodeAsBlob(SHA256, schema, create(schema, fields));
}

/** Stores an action that the server has not seen, and returns its digest. */
export async function storeAction({ cas }: KilnProcess, args: string[]): Promise<Digest> {
  const root = encodeMessageBlob(DirectorySchema);
  const command = encodeMessageBlob(CommandSchema, { arguments: args });
  const digests = { commandDigest: toDigestMessage(command.digest), inputRootDigest: toDigestMessage(root.digest) };
  const action = encodeMessageBlob(ActionSchema, { ...digests, salt: randomBytes(16) });
  await writeBlobs(cas, [root, command, action]);
  return action.digest;
}

/** Executes an action. It throws if the action fails, or if its result comes from the cache. */
export async function runAction({ remote }: KilnProcess, action: Digest): Promise<ActionResult> {
  const { result, status, cachedResult } = await executeRemotely(remote, action);
  if (result?.exitCode !== 0 || status?.code || cachedResult) throw new Error(`it did not run: ${status?.message}`);
  return result;
}
