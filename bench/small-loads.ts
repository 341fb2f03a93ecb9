// Loads of small cache calls: reads, writes, look-ups, and action-cache hits and misses.
import { randomUUID } from 'node:crypto';
import { ByteStream } from '../dist/protocol/proto/bytestream.js';
import { ActionCache, ContentAddressableStorage } from '../dist/protocol/proto/reapi.js';
import { BlobSet, forEachNumber, type LookupCall, prepareLookup, storeBlobs, writeBatch } from './blobs.ts';
import type { Load, PrepareLoad } from './measure.ts';
import { bytesField, digestField, FieldReader, frame, integerField, splitMessages } from './messages.ts';
import { checkAnswer, type Target } from './target.ts';

const { batchReadBlobs } = ContentAddressableStorage.method;
const { getActionResult, updateActionResult } = ActionCache.method;
const NOT_FOUND = 5;
const BATCH_BYTES = 100 * 2048;
const LOOKUP_SIZE = 1000;
const OUTPUTS = 10;
const ACTION_SIZE = 142;
const MAX_NEW_BLOBS = 2 ** 24;

/**
 * Returns the loads by name. The read loads share `keys` blobs and as many action results, which are stored on a server
 * when a load first needs them. Each load goes through all of its keys, in its own random order, before it repeats one.
 */
export function createSmallLoads({ keys, size = 2048 }: { keys: number; size?: number }) {
  const getCorpus = lazy(() => new Corpus(keys, size));
  const batchSize = Math.min(100, keys, Math.ceil(BATCH_BYTES / size));
  return {
    'write-batch': (target) => createBatchWrites(target, size, batchSize),
    write: (target) => createSingleWrites(target, size),
    'read-batch': createReadLoad(getCorpus, (corpus) => encodeBatchReads(corpus, batchSize)),
    read: createReadLoad(getCorpus, encodeSingleReads),
    'find-missing': createReadLoad(getCorpus, encodeLookups),
    'cache-hit': createReadLoad(getCorpus, encodeHits),
    'cache-miss': createReadLoad(getCorpus, encodeMisses),
  } satisfies Record<string, PrepareLoad>;
}

/** The blobs and results that the read loads ask for. */
class Corpus {
  readonly count: number;
  readonly blobs: BlobSet;
  readonly hashes: string[];
  /** The hashes of the actions that have results. */
  readonly actions: string[];
  /** The blob number of each output, with `OUTPUTS` in a row for each action. */
  readonly outputs: Uint32Array;
  readonly #seedings = new WeakMap<Target, { blobs: Promise<void>; results?: Promise<void> }>();

  constructor(count: number, size: number) {
    this.count = count;
    this.blobs = new BlobSet(count, size);
    this.hashes = this.blobs.hashes();
    this.actions = new BlobSet(count, ACTION_SIZE).hashes();
    this.outputs = Uint32Array.from({ length: count * OUTPUTS }, () => Math.random() * count);
  }

  /** Stores the blobs on a server, and the action results if `results` is set. Each is stored only once. */
  async seed(target: Target, { results }: { results: boolean }): Promise<void> {
    const seeding = this.#seedings.get(target) ?? { blobs: storeBlobs(target, this.blobs) };
    this.#seedings.set(target, seeding);
    await seeding.blobs;
    if (results) seeding.results ??= forEachNumber(this.count, 128, (action) => this.#storeResult(target, action));
    await seeding.results;
  }

  outputHash(action: number, index: number): string {
    return this.hashes[this.outputs[action * OUTPUTS + index] as number] as string;
  }

  #storeResult(target: Target, action: number): Promise<Buffer> {
    let result = '';
    for (let index = 0; index < OUTPUTS; index++) {
      const path = bytesField(1, `bazel-out/k8-fastbuild/bin/p${action}/out${index}`);
      result += bytesField(2, path + digestField(2, this.outputHash(action, index), this.blobs.size));
    }
    const request = digestField(2, this.actions[action] as string, ACTION_SIZE) + bytesField(3, result);
    return target.send(updateActionResult, [frame(request)]);
  }
}

/** The calls of a read load, encoded once for all servers. */
interface EncodedCalls extends Omit<Load, 'call'> {
  readonly count: number;
  /** Makes the call that has this index, which is below `count`. */
  readonly callAt: (target: Target, index: number) => Promise<void>;
  readonly needsResults?: boolean;
}

function createReadLoad(getCorpus: () => Corpus, encode: (corpus: Corpus) => EncodedCalls): PrepareLoad {
  const getCalls = lazy(() => encode(getCorpus()));
  return async (target) => {
    const { count, callAt, needsResults = false, ...load } = getCalls();
    await getCorpus().seed(target, { results: needsResults });
    let calls = 0;
    return { ...load, call: () => callAt(target, calls++ % count) };
  };
}

function createBatchWrites(target: Target, size: number, batchSize: number): Load {
  const blobs = new BlobSet(MAX_NEW_BLOBS, size);
  let batches = 0;
  const call = () => writeBatch(target, blobs, batches++ * batchSize, batchSize);
  return { call, items: batchSize, unit: 'blobs', concurrency: 16 };
}

function createSingleWrites(target: Target, size: number): Load {
  const blobs = new BlobSet(MAX_NEW_BLOBS, size);
  let written = 0;
  const call = async () => {
    const number = written++;
    const name = bytesField(1, `uploads/${randomUUID()}/blobs/${blobs.hash(number)}/${size}`);
    const request = frame(name + integerField(3, 1) + bytesField(10, blobs.data(number).latin1Slice()));
    const response = new FieldReader(await target.send(ByteStream.method.write, [request]));
    checkAnswer(response.find(1) && response.value === size, 'committed_size');
  };
  return { call, items: 1, unit: 'blobs', concurrency: 128 };
}

function encodeBatchReads({ blobs, hashes }: Corpus, batchSize: number): EncodedCalls {
  const batches = splitEvenly(shuffleNumbers(blobs.count), batchSize);
  const encodeDigest = (number: number) => digestField(2, hashes[number] as string, blobs.size);
  const requests = batches.map((batch) => frame(batch.map(encodeDigest).join('')));
  const callAt = async (target: Target, index: number) => {
    const batch = batches[index] as number[];
    const responses = new FieldReader(await target.send(batchReadBlobs, [requests[index] as Buffer]));
    let received = 0;
    for (; responses.find(1); received++) {
      const response = responses.message();
      const hash = response.find(1) && response.hash();
      // The protocol does not promise that responses come in the order of the request, though in practice they do.
      const number =
        hashes[batch[received] as number] === hash ? batch[received] : batch.find((n) => hashes[n] === hash);
      checkAnswer(
        number !== undefined && response.find(2) && response.bytes().equals(blobs.data(number)),
        'a batched blob',
      );
    }
    checkAnswer(received === batchSize, 'the number of blobs in a batch');
  };
  return { count: batches.length, callAt, items: batchSize, unit: 'blobs', concurrency: 16 };
}

function encodeSingleReads({ blobs, hashes }: Corpus): EncodedCalls {
  const order = shuffleNumbers(blobs.count);
  const requests = order.map((number) => frame(bytesField(1, `blobs/${hashes[number]}/${blobs.size}`)));
  const callAt = async (target: Target, index: number) => {
    const pieces = splitMessages(await target.send(ByteStream.method.read, [requests[index] as Buffer])).map(
      (message) => {
        const response = new FieldReader(message, 0);
        return response.find(10) ? response.bytes() : Buffer.alloc(0);
      },
    );
    const data = pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces);
    checkAnswer(data.equals(blobs.data(order[index] as number)), 'the bytes of a blob');
  };
  return { count: order.length, callAt, items: 1, unit: 'blobs', concurrency: 64 };
}

/** Half of the digests in each call are missing. */
function encodeLookups({ blobs, hashes }: Corpus): EncodedCalls {
  const half = Math.min(LOOKUP_SIZE / 2, blobs.count);
  const calls = splitEvenly(shuffleNumbers(blobs.count), half).map((numbers) =>
    prepareLookup({
      present: numbers.map((number) => hashes[number] as string),
      absent: new BlobSet(half, 16).hashes(),
      size: blobs.size,
    }),
  );
  const callAt = (target: Target, index: number) => (calls[index] as LookupCall)(target);
  return { count: calls.length, callAt, items: 2 * half, unit: 'digests', concurrency: 8 };
}

function encodeHits(corpus: Corpus): EncodedCalls {
  const order = shuffleNumbers(corpus.count);
  const requests = order.map((action) => frame(digestField(2, corpus.actions[action] as string, ACTION_SIZE)));
  const callAt = async (target: Target, index: number) => {
    const result = new FieldReader(await target.send(getActionResult, [requests[index] as Buffer]));
    let outputs = 0;
    for (; result.find(2); outputs++) {
      const file = result.message();
      checkAnswer(
        file.find(2) && file.hash() === corpus.outputHash(order[index] as number, outputs),
        'an output of a result',
      );
    }
    checkAnswer(outputs === OUTPUTS, 'the number of outputs in a result');
  };
  return { count: order.length, callAt, needsResults: true, items: 1, unit: 'hits', concurrency: 64 };
}

function encodeMisses({ count }: Corpus): EncodedCalls {
  const requests = new BlobSet(count, 16).hashes().map((hash) => frame(digestField(2, hash, ACTION_SIZE)));
  const callAt = async (target: Target, index: number) => {
    const { status } = await target.call(getActionResult, [requests[index] as Buffer]);
    checkAnswer(status === NOT_FOUND, 'the status of a miss');
  };
  return { count, callAt, needsResults: true, items: 1, unit: 'misses', concurrency: 64 };
}

/** Returns the numbers below `count` in random order, by the inside-out Fisher-Yates shuffle. */
function shuffleNumbers(count: number): number[] {
  const numbers: number[] = [];
  for (let number = 0; number < count; number++) {
    const index = Math.floor(Math.random() * (number + 1));
    numbers.push(numbers[index] ?? number);
    numbers[index] = number;
  }
  return numbers;
}

/** Splits `items` into groups of exactly `size`, and leaves out any that remain. */
function splitEvenly<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.floor(items.length / size) }, (_, n) => items.slice(n * size, (n + 1) * size));
}

function lazy<T>(create: () => T): () => T {
  let value: T | undefined;
  return () => (value ??= create());
}
