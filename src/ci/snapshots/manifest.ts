import { z } from 'zod';
import { asBuffer } from '../../lib/bytes.ts';
import { compress, decompress } from '../../lib/compression/zstd.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { MiB } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import type { SnapshotChunkStore } from './chunk-store.ts';
import { type ChunkedFile, listChunkDigests, type SnapshotChunk } from './chunks.ts';

/**
 * Lists the chunks of a snapshot: the saved disk and memory of a CI run's machine. It is stored as zstd-compressed
 * JSON, with an added `format` version. In that JSON a chunk is `[offset, base]` or `[offset, base, patch]`. `base` is
 * the digest of a whole chunk, and `patch` that of the changes to apply to it. A digest is `"HASH/SIZE"`.
 */
export interface SnapshotManifest {
  /**
   * The values that must match on the host that resumes the snapshot. The keys are nouns, such as `CPU` and `image`.
   */
  readonly host: Readonly<Record<string, string>>;
  readonly disk: ChunkedFile;
  /**
   * The files in which CRIU (Checkpoint/Restore In Userspace) saved the processes, by name, except for their memory.
   * A virtual machine has two files instead: its `memory`, and the state of its `devices`.
   */
  readonly files: Readonly<Record<string, ChunkedFile>>;
  /**
   * Each process's memory, chunked by virtual address. The key is the name of the process's page map, which is the
   * entry of `files` that lists those addresses.
   */
  readonly pages: Readonly<Record<string, ChunkedFile>>;
}

/** This key of `host` says what was saved. A container's snapshot lacks it. */
export const WORKSPACE_KIND_KEY = 'kind of workspace';

const FORMAT_VERSION = 1;
const MAX_MANIFEST_SIZE = 256 * MiB;

const naturalSchema = z.int().nonnegative();
const digestSchema = z.string().transform((text) => parseDigestText(text, 'chunk'));
const chunkSchema = z
  .tuple([naturalSchema, digestSchema, digestSchema.optional()])
  .transform(([offset, base, patch]) => ({ offset, base, patch }));
const fileSchema = z.object({ size: naturalSchema, chunks: z.array(chunkSchema) });
const filesByNameSchema = z.record(z.string().regex(/^\w[\w.-]*$/), fileSchema);
const manifestSchema = z.object({
  format: z.literal(FORMAT_VERSION),
  host: z.record(z.string(), z.string()),
  disk: fileSchema,
  files: filesByNameSchema,
  pages: filesByNameSchema,
});

export function listManifestDigests({ disk, files, pages }: SnapshotManifest): Digest[] {
  return [disk, ...Object.values(files), ...Object.values(pages)].flatMap(({ chunks }) =>
    chunks.flatMap(listChunkDigests),
  );
}

/** Uploads all of a snapshot's chunks and then its manifest, so a stored manifest is complete. Returns its digest. */
export async function storeSnapshotManifest(store: SnapshotChunkStore, manifest: SnapshotManifest): Promise<Digest> {
  // `flush` uploads the newly added chunks. Those inherited from an earlier snapshot may have been evicted since.
  await store.flush();
  await store.reuploadMissing(listManifestDigests(manifest));
  const encode = (key: string, value: unknown): unknown =>
    key === 'chunks'
      ? (value as SnapshotChunk[]).map((chunk) => [chunk.offset, ...listChunkDigests(chunk).map(formatDigest)])
      : value;
  const digest = await store.add(
    compress(Buffer.from(JSON.stringify({ format: FORMAT_VERSION, ...manifest }, encode))),
  );
  await store.flush();
  return digest;
}

/**
 * Loads a manifest. Throws if the snapshot is damaged, lacks a chunk, or was saved on a host that does not match
 * `host`. The error's message follows "the snapshot ID cannot be used:" in the run's log.
 */
export async function loadSnapshotManifest(
  store: SnapshotChunkStore,
  digest: Digest,
  host: SnapshotManifest['host'],
): Promise<SnapshotManifest> {
  const [stored = new Uint8Array(0)] = await store.read([digest]);
  const manifest = parseManifest(stored);
  const mismatchedKey = [WORKSPACE_KIND_KEY, ...Object.keys(host)].find((name) => manifest.host[name] !== host[name]);
  // This gives, for example, "it is from another CPU".
  if (mismatchedKey) throw unusableSnapshot(`it is from another ${mismatchedKey}`);
  const missing = await store.countMissing(listManifestDigests(manifest));
  if (missing > 0) throw unusableSnapshot(`${missing} of its chunks have been evicted from the cache`);
  return manifest;
}

function parseManifest(stored: Uint8Array): SnapshotManifest {
  const json = tryOrError(() => JSON.parse(asBuffer(decompress(stored, MAX_MANIFEST_SIZE)).toString()));
  if (typeof json?.format === 'number' && json.format > FORMAT_VERSION)
    throw unusableSnapshot('a newer version of Kiln saved it');
  const manifest = tryOrError(() => manifestSchema.parse(json));
  if (manifest instanceof KilnError) throw unusableSnapshot('it is damaged');
  return manifest;
}

function unusableSnapshot(problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, problem);
}
