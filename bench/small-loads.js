import { hash, randomBytes, randomUUID } from 'node:crypto';
import { fromBinary } from '@bufbuild/protobuf';
import { ByteStream } from '../dist/proto/bytestream.js';
import { ActionCache, ContentAddressableStorage } from '../dist/proto/reapi.js';
import { check, framed, isOk } from './target.js';

/* Each load stores what it needs, and gives a `call` that throws unless the answer is right. */

const { batchReadBlobs, batchUpdateBlobs, findMissingBlobs } = ContentAddressableStorage.method;
const SIZE = 2048;
const BATCH = 100;

export function newBlobs(count, size = SIZE) {
  return Array.from({ length: count }, () => {
    const data = randomBytes(size);
    return { data, digest: { hash: hash('sha256', data), sizeBytes: BigInt(size) } };
  });
}

export async function store(target, blobs) {
  for (let at = 0; at < blobs.length; at += 500) {
    const { responses } = await target.askFor(batchUpdateBlobs, { requests: blobs.slice(at, at + 500) });
    check(responses.every(isOk), 'a blob was refused');
  }
  return blobs;
}

/** Makes requests of new blobs by changing a few bytes of each in `template`, and its hash, with no encoder. */
export function renewing(template, blobs) {
  let from = 0;
  const places = blobs.map(({ data, digest }) => {
    const hashAt = template.indexOf(digest.hash, from);
    from = template.indexOf(data, hashAt);
    return [hashAt, from, data.length];
  });
  let count = 0;
  return () => {
    const request = Buffer.from(template);
    for (const [hashAt, at, size] of places) {
      request.writeDoubleBE(++count, at);
      request.latin1Write(hash('sha256', request.subarray(at, at + size)), hashAt);
    }
    return request;
  };
}

/** Goes round `requests`. Each answer is decoded and checked once, and after that compared with that one. */
function repeating(target, method, requests, isRight) {
  const [encoded, answers] = [requests.map((request) => [framed(method, request)]), []];
  let turn = 0;
  return async () => {
    const place = turn++ % requests.length;
    const answer = await target.ask(method, encoded[place]);
    if (answers[place]?.equals(answer)) return;
    check(isRight(fromBinary(method.output, answer), place), method.name);
    answers[place] = Buffer.from(answer);
  };
}

const groupsOf = (size, items) =>
  Array.from({ length: items.length / size }, (_, n) => items.slice(n * size, (n + 1) * size));

export function batchWrites(target, size = SIZE, count = BATCH) {
  const blobs = newBlobs(count, size);
  const next = renewing(framed(batchUpdateBlobs, { requests: blobs }), blobs);
  return async () => {
    const { responses } = fromBinary(batchUpdateBlobs.output, await target.ask(batchUpdateBlobs, [next()]));
    check(responses.length === count && responses.every(isOk), 'a blob was refused');
  };
}

export const SMALL_LOADS = {
  'write-batch': async (target) => ({ call: batchWrites(target), items: BATCH, unit: 'blobs', lanes: 16 }),

  async write(target) {
    const [blob] = newBlobs(1);
    const resourceName = `uploads/${randomUUID()}/blobs/${blob.digest.hash}/${SIZE}`;
    const next = renewing(framed(ByteStream.method.write, { resourceName, data: blob.data, finishWrite: true }), [
      blob,
    ]);
    const call = async () => {
      const answer = await target.ask(ByteStream.method.write, [next()]);
      check(fromBinary(ByteStream.method.write.output, answer).committedSize === BigInt(SIZE), 'committed_size');
    };
    return { call, items: 1, unit: 'blobs', lanes: 128 };
  },

  async 'read-batch'(target) {
    const groups = groupsOf(BATCH, await store(target, newBlobs(5000)));
    const requests = groups.map((blobs) => ({ digests: blobs.map(({ digest }) => digest) }));
    const isRight = ({ responses }) =>
      responses.length === BATCH && responses.every(({ digest, data }) => hash('sha256', data) === digest.hash);
    return { call: repeating(target, batchReadBlobs, requests, isRight), items: BATCH, unit: 'blobs', lanes: 16 };
  },

  async 'find-missing'(target) {
    const [present, absent] = [groupsOf(500, await store(target, newBlobs(5000))), groupsOf(500, newBlobs(5000))];
    const requests = present.map((blobs, n) => ({
      blobDigests: blobs.flatMap(({ digest }, at) => [digest, absent[n][at].digest]),
    }));
    const hashesOf = (digests) => String(digests.map(({ hash }) => hash).sort());
    const isRight = ({ missingBlobDigests }, n) =>
      hashesOf(missingBlobDigests) === hashesOf(absent[n].map(({ digest }) => digest));
    return { call: repeating(target, findMissingBlobs, requests, isRight), items: 1000, unit: 'digests', lanes: 8 };
  },

  async 'cache-hit'(target) {
    const outputs = groupsOf(10, await store(target, newBlobs(5000)));
    const requests = newBlobs(outputs.length).map(({ digest }) => ({ actionDigest: digest }));
    for (const [n, request] of requests.entries()) {
      const outputFiles = outputs[n].map(({ digest }, at) => ({
        path: `bazel-out/k8-fastbuild/bin/p${n}/out${at}`,
        digest,
      }));
      await target.askFor(ActionCache.method.updateActionResult, { ...request, actionResult: { outputFiles } });
    }
    const isRight = ({ outputFiles }, n) =>
      outputs[n].every(({ digest }, at) => outputFiles[at]?.digest.hash === digest.hash);
    return {
      call: repeating(target, ActionCache.method.getActionResult, requests, isRight),
      items: 1,
      unit: 'hits',
      lanes: 64,
    };
  },
};
