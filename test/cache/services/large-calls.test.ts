import { create, toBinary } from '@bufbuild/protobuf';
import { expect, test } from 'vitest';
import { DEFAULT_LIMITS as limits } from '../../../src/app/config/limits.ts';
import { assertOutputsStored } from '../../../src/cache/services/result-outputs.ts';
import { readTreePages } from '../../../src/cache/services/tree-pages.ts';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { toDigestMessage } from '../../../src/protocol/digest.ts';
import { SHA256 } from '../../../src/protocol/digest-function.ts';
import { ContentAddressableStorage, DirectorySchema } from '../../../src/protocol/proto/reapi.ts';
import { encodeTree } from '../../../src/protocol/tree.ts';
import { blob, collect, encodedResult, failure } from '../../support/blobs.ts';
import { testServer } from '../../support/server.ts';
import { openStore } from '../storage/embedded/open-store.ts';

/* A large call is processed in batches. It must be correct across them, and yield to the event loop between them. */

const numbered = (count) => Array.from({ length: count }, (_, index) => blob(`${index}`));
const directory = (fields) => blob(toBinary(DirectorySchema, create(DirectorySchema, fields)));
const asNodes = (blobs) => blobs.map(({ wire }, index) => ({ name: `${index}`, digest: wire }));

/** Returns the store's blobs, and the most digests that were looked up within one turn of the event loop. */
function watchTurns({ blobs }) {
  const seen = { inThisTurn: 0, most: 0 };
  const counting = (method) => (digests) => {
    if (seen.inThisTurn === 0) setImmediate(() => (seen.inThisTurn = 0));
    seen.inThisTurn += digests.length;
    seen.most = Math.max(seen.most, seen.inThisTurn);
    return blobs[method](digests);
  };
  const read = (digest) => blobs.read(digest);
  return { seen, blobs: { findMissing: counting('findMissing'), readMany: counting('readMany'), read } };
}

test('a hit checks each of the 100,000 files of its tree, a part in each turn', async () => {
  const store = await openStore({ maxSize: 128 * MiB });
  const files = numbered(100_000);
  const tree = encodeTree(SHA256, [directory({ files: asNodes(files) })]);
  const result = encodedResult({ outputDirectories: [{ path: 'out', treeDigest: toDigestMessage(tree.digest) }] });
  await store.blobs.writeMany([tree, ...files.slice(0, -1)]);
  const { blobs, seen } = watchTurns(store);
  const check = () => assertOutputsStored(result, SHA256, { blobs, limits });
  await expect(check()).rejects.toEqual(failure(Code.NOT_FOUND, files.at(-1).digest.hash));
  await store.put(files.at(-1));
  await check();
  expect(seen.most).toBeLessThan(files.length / 4);
});

test('GetTree gives each of 20,000 directories, a part in each turn', async () => {
  const store = await openStore({ maxSize: 128 * MiB });
  const leaves = numbered(20_000).map((file) => directory({ files: asNodes([file]) }));
  const root = directory({ directories: asNodes(leaves) });
  await store.blobs.writeMany([root, ...leaves]);
  const { blobs, seen } = watchTurns(store);
  const pages = await collect(readTreePages(blobs, root.digest, { pageSize: 0, pageToken: '', limits }));
  const sent = Buffer.concat(pages.flatMap(({ directories }) => directories));
  expect(sent.equals(Buffer.concat([root, ...leaves].map(({ data }) => data)))).toBe(true);
  expect(seen.most).toBeLessThan(leaves.length / 4);
});

test('FindMissingBlobs of 100,000 answers in order, and names a malformed digest by its index', async () => {
  const { client } = await testServer();
  const blobs = numbered(100_000);
  const isStored = (_, index) => index % 997 === 0;
  await client.put(...blobs.filter(isStored));
  const find = (blobDigests) => client.call(ContentAddressableStorage.method.findMissingBlobs, { blobDigests });
  const wires = blobs.map(({ wire }) => wire);
  const hashes = (digests) => digests.map(({ hash }) => hash).join();
  const { missingBlobDigests } = await find(wires);
  expect(hashes(missingBlobDigests) === hashes(wires.filter((...args) => !isStored(...args)))).toBe(true);
  await expect(find(wires.with(77_777, { hash: 'x' }))).rejects.toEqual(
    failure(Code.INVALID_ARGUMENT, 'blob_digests[77777]'),
  );
});
