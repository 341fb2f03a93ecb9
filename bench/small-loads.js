// Loads of small calls. Each is a function that prepares a server and resolves to `{ call, items, unit, concurrency }`.
// `call` makes one call, which handles `items` items, and throws unless the answer is right.
import { randomUUID } from 'node:crypto';
import { ByteStream } from '../dist/protocol/proto/bytestream.js';
import { ActionCache, ContentAddressableStorage } from '../dist/protocol/proto/reapi.js';
import { BlobSet, forEachNumber, prepareLookup, storeBlobs, writeBatch } from './blobs.js';
import { bytesField, digestField, FieldReader, frame, integerField, splitMessages } from './messages.js';
import { check } from './target.js';

const { batchReadBlobs } = ContentAddressableStorage.method;
const { getActionResult, updateActionResult } = ActionCache.method;
const NOT_FOUND = 5;
const BATCH_BYTES = 100 * 2048;
const LOOKUP_SIZE = 1000;
const OUTPUTS = 10;
const ACTION_SIZE = 142;
const MAX_NEW_BLOBS = 2 ** 24;

/**
 * Returns the loads by name. Those that read share `keys` blobs and as many results, which a server is given when a
 * load first needs them. Each load goes through all of its keys, in an order of its own, before it repeats one.
 */
export function smallLoads({ keys, size = 2048 }) {
  const corpus = lazy(() => new Corpus(keys, size));
  const batchSize = Math.min(100, keys, Math.ceil(BATCH_BYTES / size));
  return {
    'write-batch': (target) => batchWrites(target, size, batchSize),
    write: (target) => singleWrites(target, size),
    'read-batch': readLoad(corpus, (shared) => batchReads(shared, batchSize)),
    read: readLoad(corpus, singleReads),
    'find-missing': readLoad(corpus, lookups),
    'cache-hit': readLoad(corpus, hits),
    'cache-miss': readLoad(corpus, misses),
  };
}

/** The blobs and results that the read loads ask for. */
class Corpus {
  #seedings = new WeakMap();

  constructor(count, size) {
    this.count = count;
    this.blobs = new BlobSet(count, size);
    this.hashes = this.blobs.hashes();
    this.actions = new BlobSet(count, ACTION_SIZE).hashes();
    this.outputs = Uint32Array.from({ length: count * OUTPUTS }, () => Math.random() * count);
  }

  async seed(target, { results }) {
    const seeding = this.#seedings.get(target) ?? { blobs: storeBlobs(target, this.blobs) };
    this.#seedings.set(target, seeding);
    await seeding.blobs;
    if (results) seeding.results ??= forEachNumber(this.count, 128, (action) => this.#storeResult(target, action));
    await seeding.results;
  }

  outputHash(action, index) {
    return this.hashes[this.outputs[action * OUTPUTS + index]];
  }

  #storeResult(target, action) {
    let result = '';
    for (let index = 0; index < OUTPUTS; index++) {
      const path = bytesField(1, `bazel-out/k8-fastbuild/bin/p${action}/out${index}`);
      result += bytesField(2, path + digestField(2, this.outputHash(action, index), this.blobs.size));
    }
    const request = digestField(2, this.actions[action], ACTION_SIZE) + bytesField(3, result);
    return target.send(updateActionResult, [frame(request)]);
  }
}

/** Makes a load from `prepare`, which encodes its calls once for all servers. */
function readLoad(corpus, prepare) {
  const prepared = lazy(() => prepare(corpus()));
  return async (target) => {
    const { count, callAt, needsResults = false, ...load } = prepared();
    await corpus().seed(target, { results: needsResults });
    let calls = 0;
    return { ...load, call: () => callAt(target, calls++ % count) };
  };
}

function batchWrites(target, size, batchSize) {
  const blobs = new BlobSet(MAX_NEW_BLOBS, size);
  let batches = 0;
  const call = () => writeBatch(target, blobs, batches++ * batchSize, batchSize);
  return { call, items: batchSize, unit: 'blobs', concurrency: 16 };
}

function singleWrites(target, size) {
  const blobs = new BlobSet(MAX_NEW_BLOBS, size);
  let written = 0;
  const call = async () => {
    const number = written++;
    const name = bytesField(1, `uploads/${randomUUID()}/blobs/${blobs.hash(number)}/${size}`);
    const request = frame(name + integerField(3, 1) + bytesField(10, blobs.data(number).latin1Slice()));
    const response = new FieldReader(await target.send(ByteStream.method.write, [request]));
    check(response.find(1) && response.value === size, 'committed_size');
  };
  return { call, items: 1, unit: 'blobs', concurrency: 128 };
}

function batchReads({ blobs, hashes }, batchSize) {
  const batches = splitEvenly(shuffledNumbers(blobs.count), batchSize);
  const encodeDigest = (number) => digestField(2, hashes[number], blobs.size);
  const requests = batches.map((batch) => frame(batch.map(encodeDigest).join('')));
  const callAt = async (target, index) => {
    const batch = batches[index];
    const responses = new FieldReader(await target.send(batchReadBlobs, [requests[index]]));
    let received = 0;
    for (; responses.find(1); received++) {
      const response = responses.message();
      const hash = response.find(1) && response.hash();
      // The protocol does not promise the order of the request, though servers keep to it.
      const number = hashes[batch[received]] === hash ? batch[received] : batch.find((n) => hashes[n] === hash);
      check(number !== undefined && response.find(2) && response.bytes().equals(blobs.data(number)), 'a batched blob');
    }
    check(received === batchSize, 'the number of blobs in a batch');
  };
  return { count: batches.length, callAt, items: batchSize, unit: 'blobs', concurrency: 16 };
}

function singleReads({ blobs, hashes }) {
  const order = shuffledNumbers(blobs.count);
  const requests = order.map((number) => frame(bytesField(1, `blobs/${hashes[number]}/${blobs.size}`)));
  const callAt = async (target, index) => {
    const pieces = splitMessages(await target.send(ByteStream.method.read, [requests[index]])).map((message) => {
      const response = new FieldReader(message, 0);
      return response.find(10) ? response.bytes() : Buffer.alloc(0);
    });
    const data = pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
    check(data.equals(blobs.data(order[index])), 'the bytes of a blob');
  };
  return { count: order.length, callAt, items: 1, unit: 'blobs', concurrency: 64 };
}

/** Half of the digests in each call are missing. */
function lookups({ blobs, hashes }) {
  const half = Math.min(LOOKUP_SIZE / 2, blobs.count);
  const calls = splitEvenly(shuffledNumbers(blobs.count), half).map((numbers) =>
    prepareLookup({
      present: numbers.map((number) => hashes[number]),
      absent: new BlobSet(half, 16).hashes(),
      size: blobs.size,
    }),
  );
  const callAt = (target, index) => calls[index](target);
  return { count: calls.length, callAt, items: 2 * half, unit: 'digests', concurrency: 8 };
}

function hits(corpus) {
  const order = shuffledNumbers(corpus.count);
  const requests = order.map((action) => frame(digestField(2, corpus.actions[action], ACTION_SIZE)));
  const callAt = async (target, index) => {
    const result = new FieldReader(await target.send(getActionResult, [requests[index]]));
    let outputs = 0;
    for (; result.find(2); outputs++) {
      const file = result.message();
      check(file.find(2) && file.hash() === corpus.outputHash(order[index], outputs), 'an output of a result');
    }
    check(outputs === OUTPUTS, 'the number of outputs in a result');
  };
  return { count: order.length, callAt, needsResults: true, items: 1, unit: 'hits', concurrency: 64 };
}

function misses({ count }) {
  const requests = new BlobSet(count, 16).hashes().map((hash) => frame(digestField(2, hash, ACTION_SIZE)));
  const callAt = async (target, index) => {
    const { status } = await target.call(getActionResult, [requests[index]]);
    check(status === NOT_FOUND, 'the status of a miss');
  };
  return { count, callAt, needsResults: true, items: 1, unit: 'misses', concurrency: 64 };
}

function shuffledNumbers(count) {
  const numbers = [];
  for (let number = 0; number < count; number++) {
    const place = Math.floor(Math.random() * (number + 1));
    numbers.push(numbers[place]);
    numbers[place] = number;
  }
  return numbers;
}

/** Cuts `items` into groups of exactly `size`, and leaves out any that remain. */
function splitEvenly(items, size) {
  return Array.from({ length: Math.floor(items.length / size) }, (_, n) => items.slice(n * size, (n + 1) * size));
}

function lazy(create) {
  let value;
  return () => (value ??= create());
}
