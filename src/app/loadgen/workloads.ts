import { randomBytes, randomFillSync } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { readBlobs, writeBlobs } from '../../cache/storage/blob-store.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import { type Blob, createBlob, toBlobStream } from '../../protocol/blob.ts';
import { type Digest, toDigestMessage } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import { ActionCache, ActionSchema, CommandSchema, DirectorySchema } from '../../protocol/proto/reapi.ts';
import { errorFromStatus } from '../../protocol/status.ts';
import { encodeAsBlob } from '../../protocol/wire/messages.ts';
import type { CasClient } from '../../transport/client/cas-client.ts';
import { executeRemotely } from '../../transport/client/execution-client.ts';
import type { RemoteInstance } from '../../transport/client/remote-instance.ts';
import type { PreparedWorkload } from './measure.ts';
import type { WorkloadName } from './names.ts';

/** The server to measure, and the blob sizes to use, in bytes. */
export interface BenchTarget {
  readonly remote: RemoteInstance;
  readonly cas: CasClient;
  readonly smallSize: number;
  readonly largeSize: number;
}

const BLOBS_PER_BATCH = 100;
const DIGESTS_PER_LOOKUP = 1000;
const STORED_BLOBS = 2000;
const CACHED_RESULTS = 200;
const OUTPUTS_PER_RESULT = 10;
const ACTION_TIMEOUT_MS = 30 * SECOND;
/** The default numbers of calls in flight for the ByteStream workloads. */
const SMALL_BLOB_CONCURRENCY = 32;
const LARGE_BLOB_CONCURRENCY = 2;
const STORED_LARGE_BLOBS = 2;

/**
 * Prepares each workload by storing the data that it needs. In the result, `items` counts the blobs, digests or actions
 * in one call, and `bytes` the blob bytes that it transfers. The CAS client verifies every blob that it reads.
 */
export const WORKLOADS: Record<WorkloadName, (target: BenchTarget) => Promise<PreparedWorkload>> = {
  write: async (target) => prepareStreamedWrites(target, target.smallSize, SMALL_BLOB_CONCURRENCY),
  upload: async (target) => prepareStreamedWrites(target, target.largeSize, LARGE_BLOB_CONCURRENCY),
  read: async (target) =>
    prepareStreamedReads(target, await storeBlobs(target, STORED_BLOBS, target.smallSize), SMALL_BLOB_CONCURRENCY),
  download: async (target) =>
    prepareStreamedReads(
      target,
      await storeBlobs(target, STORED_LARGE_BLOBS, target.largeSize),
      LARGE_BLOB_CONCURRENCY,
    ),

  async 'write-batch'({ cas, smallSize }) {
    const next = createBlobGenerator(smallSize);
    const call = (): Promise<void> => writeBlobs(cas, Array.from({ length: BLOBS_PER_BATCH }, next));
    return { call, items: BLOBS_PER_BATCH, bytes: BLOBS_PER_BATCH * smallSize, concurrency: 8 };
  },

  async 'read-batch'(target) {
    const next = cycle(await storeBlobs(target, STORED_BLOBS, target.smallSize));
    const call = async (): Promise<void> => {
      const blobs = await readBlobs(target.cas, Array.from({ length: BLOBS_PER_BATCH }, next));
      assertResponse(!blobs.includes(undefined), 'a stored blob was not found');
    };
    return { call, items: BLOBS_PER_BATCH, bytes: BLOBS_PER_BATCH * target.smallSize, concurrency: 8 };
  },

  async 'find-missing'(target) {
    const stored = await storeBlobs(target, DIGESTS_PER_LOOKUP / 2, target.smallSize);
    const nextMissing = createBlobGenerator(target.smallSize);
    // Stored and missing digests alternate, so the missing ones are at the odd indexes.
    const digests = stored.flatMap((digest) => [digest, nextMissing().digest]);
    const call = async (): Promise<void> => {
      const missing = await target.cas.findMissing(digests);
      const isCorrect =
        missing.length === stored.length && missing.every((digest, index) => digest === digests[2 * index + 1]);
      assertResponse(isCorrect, 'FindMissingBlobs did not return exactly the missing digests');
    };
    return { call, items: DIGESTS_PER_LOOKUP, bytes: 0, concurrency: 8 };
  },

  async 'cache-hit'(target) {
    const { remote, cas } = target;
    const { getActionResult, updateActionResult } = ActionCache.method;
    const nextOutput = cycle(await storeBlobs(target, CACHED_RESULTS * OUTPUTS_PER_RESULT, target.smallSize));
    const requests = [];
    for (let count = 0; count < CACHED_RESULTS; count++) {
      const action = await storeAction(cas, { doNotCache: false });
      const request = { instanceName: remote.instance, actionDigest: toDigestMessage(action) };
      const outputFiles = Array.from({ length: OUTPUTS_PER_RESULT }, (_, index) => ({
        path: `out${index}`,
        digest: toDigestMessage(nextOutput()),
      }));
      await remote.call(updateActionResult, { ...request, actionResult: { outputFiles } });
      requests.push(request);
    }
    const next = cycle(requests);
    const call = async (): Promise<void> => {
      const { outputFiles } = await remote.call(getActionResult, next());
      assertResponse(outputFiles.length === OUTPUTS_PER_RESULT, 'a cached result has the wrong number of outputs');
    };
    return { call, items: 1, bytes: 0, concurrency: 32 };
  },

  async execute({ remote, cas }) {
    const action = await storeAction(cas, { doNotCache: true });
    const call = async (): Promise<void> => {
      const signal = AbortSignal.timeout(ACTION_TIMEOUT_MS);
      const { status, result, cachedResult } = await executeRemotely(remote, action, { signal }).catch((error) => {
        if (!signal.aborted) throw error;
        throw new KilnError(Code.DEADLINE_EXCEEDED, 'no worker ran the action in 30s; check that the server has one');
      });
      if (status?.code) throw errorFromStatus(status);
      assertResponse(result?.exitCode === 0 && !cachedResult, 'the no-op action failed or came from the cache');
    };
    return { call, items: 1, bytes: 0, concurrency: 1 };
  },
};

function prepareStreamedWrites({ cas }: BenchTarget, size: number, concurrency: number): PreparedWorkload {
  const next = createBlobGenerator(size);
  return { call: () => cas.write(toBlobStream(next())), items: 1, bytes: size, concurrency };
}

function prepareStreamedReads({ cas }: BenchTarget, digests: Digest[], concurrency: number): PreparedWorkload {
  const next = cycle(digests);
  const call = async (): Promise<void> => {
    // Read the blob to its end, and discard the chunks.
    for await (const _ of cas.read(next()));
  };
  return { call, items: 1, bytes: next().size, concurrency };
}

/** Returns a generator of unique, incompressible blobs. Only the first 16 bytes vary, which keeps it cheap. */
function createBlobGenerator(size: number): () => Blob {
  const template = randomBytes(size);
  return () => createBlob(SHA256, randomFillSync(Buffer.from(template), 0, 16));
}

async function storeBlobs({ cas }: BenchTarget, count: number, size: number): Promise<Digest[]> {
  const blobs = Array.from({ length: count }, createBlobGenerator(size));
  await writeBlobs(cas, blobs);
  return blobs.map(({ digest }) => digest);
}

/** Stores a no-op action with a random salt, so that no server has a result for it. */
async function storeAction(cas: CasClient, { doNotCache }: { doNotCache: boolean }): Promise<Digest> {
  const root = encodeAsBlob(SHA256, DirectorySchema, create(DirectorySchema));
  const command = encodeAsBlob(SHA256, CommandSchema, create(CommandSchema, { arguments: ['/bin/sh', '-c', ':'] }));
  const digests = { commandDigest: toDigestMessage(command.digest), inputRootDigest: toDigestMessage(root.digest) };
  const action = encodeAsBlob(
    SHA256,
    ActionSchema,
    create(ActionSchema, { ...digests, doNotCache, salt: randomBytes(16) }),
  );
  await writeBlobs(cas, [root, command, action]);
  return action.digest;
}

/** Returns a function that returns the items in turn, starting over after the last. */
function cycle<T>(items: readonly T[]): () => T {
  let next = 0;
  return () => items[next++ % items.length] as T;
}

function assertResponse(isCorrect: boolean, problem: string): void {
  if (!isCorrect) throw new KilnError(Code.DATA_LOSS, `the server's response is wrong: ${problem}`);
}
