import { randomBytes, randomFillSync } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { readAll, writeAll } from '../../cache/storage/blob-store.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import { type Blob, blobOf, streamOf } from '../../protocol/blob.ts';
import { type Digest, toDigestMessage } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import { ActionCache, ActionSchema, CommandSchema, DirectorySchema } from '../../protocol/proto/reapi.ts';
import { errorFromStatus } from '../../protocol/status.ts';
import { messageBlob } from '../../protocol/wire/messages.ts';
import type { CasClient } from '../../transport/client/cas-client.ts';
import { execute } from '../../transport/client/execution-client.ts';
import type { Remote } from '../../transport/client/remote.ts';
import type { Load } from './measure.ts';
import type { WorkloadName } from './names.ts';

export interface Target {
  readonly remote: Remote;
  readonly cas: CasClient;
  readonly smallSize: number;
  readonly largeSize: number;
}

const BATCH = 100;
const LOOKUPS = 1000;
const STORED_BLOBS = 2000;
const CACHED_RESULTS = 200;
const OUTPUTS = 10;
const ACTION_DEADLINE = 30 * SECOND;

/** Each stores what it needs first. The client checks every blob that it reads against its digest. */
export const WORKLOADS: Record<WorkloadName, (target: Target) => Promise<Load>> = {
  write: async (target) => streamedWrites(target, target.smallSize, 32),
  upload: async (target) => streamedWrites(target, target.largeSize, 2),
  read: async (target) => streamedReads(target, await store(target, STORED_BLOBS, target.smallSize), 32),
  download: async (target) => streamedReads(target, await store(target, 2, target.largeSize), 2),

  async 'write-batch'({ cas, smallSize }) {
    const next = blobMaker(smallSize);
    const call = (): Promise<void> => writeAll(cas, Array.from({ length: BATCH }, next));
    return { call, items: BATCH, bytes: BATCH * smallSize, concurrency: 8 };
  },

  async 'read-batch'(target) {
    const next = cycle(await store(target, STORED_BLOBS, target.smallSize));
    const call = async (): Promise<void> => {
      const blobs = await readAll(target.cas, Array.from({ length: BATCH }, next));
      check(!blobs.includes(undefined), 'a stored blob was not found');
    };
    return { call, items: BATCH, bytes: BATCH * target.smallSize, concurrency: 8 };
  },

  async 'find-missing'(target) {
    const stored = await store(target, LOOKUPS / 2, target.smallSize);
    const absent = blobMaker(target.smallSize);
    const digests = stored.flatMap((digest) => [digest, absent().digest]);
    const call = async (): Promise<void> => {
      const missing = await target.cas.findMissing(digests);
      const right =
        missing.length === stored.length && missing.every((digest, index) => digest === digests[2 * index + 1]);
      check(right, 'other blobs were reported missing than are');
    };
    return { call, items: LOOKUPS, bytes: 0, concurrency: 8 };
  },

  async 'cache-hit'(target) {
    const { remote, cas } = target;
    const { getActionResult, updateActionResult } = ActionCache.method;
    const output = cycle(await store(target, CACHED_RESULTS * OUTPUTS, target.smallSize));
    const requests = [];
    for (let count = 0; count < CACHED_RESULTS; count++) {
      const request = { instanceName: remote.instance, actionDigest: toDigestMessage(await storeAction(cas, false)) };
      const outputFiles = Array.from({ length: OUTPUTS }, (_, index) => ({
        path: `out${index}`,
        digest: toDigestMessage(output()),
      }));
      await remote.call(updateActionResult, { ...request, actionResult: { outputFiles } });
      requests.push(request);
    }
    const next = cycle(requests);
    const call = async (): Promise<void> => {
      check((await remote.call(getActionResult, next())).outputFiles.length === OUTPUTS, 'a result lost outputs');
    };
    return { call, items: 1, bytes: 0, concurrency: 32 };
  },

  async execute({ remote, cas }) {
    const action = await storeAction(cas, true);
    const call = async (): Promise<void> => {
      const signal = AbortSignal.timeout(ACTION_DEADLINE);
      const { status, result, cachedResult } = await execute(remote, action, { signal }).catch((error) => {
        throw signal.aborted ? new KilnError(Code.DEADLINE_EXCEEDED, 'no worker ran the action in 30s') : error;
      });
      if (status?.code) throw errorFromStatus(status);
      check(result?.exitCode === 0 && !cachedResult, 'the action did not run and succeed');
    };
    return { call, items: 1, bytes: 0, concurrency: 1 };
  },
};

function streamedWrites({ cas }: Target, size: number, concurrency: number): Load {
  const next = blobMaker(size);
  return { call: () => cas.write(streamOf(next())), items: 1, bytes: size, concurrency };
}

function streamedReads({ cas }: Target, digests: Digest[], concurrency: number): Load {
  const next = cycle(digests);
  const call = async (): Promise<void> => {
    for await (const _ of cas.read(next()));
  };
  return { call, items: 1, bytes: next().size, concurrency };
}

/** Makes blobs that no server has, and that do not compress. */
function blobMaker(size: number): () => Blob {
  const template = randomBytes(size);
  return () => blobOf(SHA256, randomFillSync(Buffer.from(template), 0, 16));
}

async function store({ cas }: Target, count: number, size: number): Promise<Digest[]> {
  const blobs = Array.from({ length: count }, blobMaker(size));
  await writeAll(cas, blobs);
  return blobs.map(({ digest }) => digest);
}

/** A no-op action that no server has seen. */
async function storeAction(cas: CasClient, doNotCache: boolean): Promise<Digest> {
  const root = messageBlob(SHA256, DirectorySchema, create(DirectorySchema));
  const command = messageBlob(SHA256, CommandSchema, create(CommandSchema, { arguments: ['/bin/sh', '-c', ':'] }));
  const digests = { commandDigest: toDigestMessage(command.digest), inputRootDigest: toDigestMessage(root.digest) };
  const action = messageBlob(
    SHA256,
    ActionSchema,
    create(ActionSchema, { ...digests, doNotCache, salt: randomBytes(16) }),
  );
  await writeAll(cas, [root, command, action]);
  return action.digest;
}

function cycle<T>(items: readonly T[]): () => T {
  let next = 0;
  return () => items[next++ % items.length] as T;
}

function check(right: boolean, problem: string): void {
  if (!right) throw new KilnError(Code.DATA_LOSS, `the server's answer is wrong: ${problem}`);
}
