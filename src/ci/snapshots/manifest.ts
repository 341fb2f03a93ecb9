import { z } from 'zod';
import { asBuffer } from '../../lib/bytes.ts';
import { compress, decompress } from '../../lib/compression/zstd.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { attempt } from '../../lib/outcomes.ts';
import { MiB } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import type { ChunkStore } from './chunk-store.ts';
import { blobsOf, type Chunk, type ChunkedFile } from './chunks.ts';

/** A snapshot. It is stored as JSON in zstd, with a `format`, a chunk being `[offset, "HASH/SIZE" of its base, of its patch]`. */
export interface Manifest {
  /** What must be the same wherever it is resumed, each under the word that a refusal uses for it. */
  readonly host: Readonly<Record<string, string>>;
  readonly disk: ChunkedFile;
  /** CRIU's files, by name, but for those that `pages` stands for. */
  readonly files: Readonly<Record<string, ChunkedFile>>;
  /** Each process's memory by address, under the name of its page map. */
  readonly pages: Readonly<Record<string, ChunkedFile>>;
}

const FORMAT = 1;
const MAX_SIZE = 256 * MiB;

const whole = z.int().nonnegative();
const blob = z.string().transform((text) => parseDigestText(text, 'chunk'));
const chunk = z.tuple([whole, blob, blob.optional()]).transform(([offset, base, patch]) => ({ offset, base, patch }));
const file = z.object({ size: whole, chunks: z.array(chunk) });
const byName = z.record(z.string().regex(/^\w[\w.-]*$/), file);
const STORED = z.object({
  format: z.literal(FORMAT),
  host: z.record(z.string(), z.string()),
  disk: file,
  files: byName,
  pages: byName,
});

export function blobsIn({ disk, files, pages }: Manifest): Digest[] {
  return [disk, ...Object.values(files), ...Object.values(pages)].flatMap(({ chunks }) => chunks.flatMap(blobsOf));
}

/** The manifest goes last, so it is never there without its chunks. */
export async function storeManifest(store: ChunkStore, manifest: Manifest): Promise<Digest> {
  await store.flush();
  await store.restock(blobsIn(manifest));
  const encode = (key: string, value: unknown): unknown =>
    key === 'chunks' ? (value as Chunk[]).map((chunk) => [chunk.offset, ...blobsOf(chunk).map(formatDigest)]) : value;
  const digest = await store.add(compress(Buffer.from(JSON.stringify({ format: FORMAT, ...manifest }, encode))));
  await store.flush();
  return digest;
}

/** Throws, with words for the run's log, unless all of it can be had and it was saved on a host like this. */
export async function loadManifest(store: ChunkStore, digest: Digest, host: Manifest['host']): Promise<Manifest> {
  const [stored = new Uint8Array(0)] = await store.read([digest]);
  const manifest = parseManifest(stored);
  const other = Object.keys(host).find((name) => manifest.host[name] !== host[name]);
  if (other) throw unusable(`it is from another ${other}`);
  const missing = await store.countMissing(blobsIn(manifest));
  if (missing > 0) throw unusable(`${missing} of its chunks have left the cache`);
  return manifest;
}

function parseManifest(stored: Uint8Array): Manifest {
  const json = attempt(() => JSON.parse(asBuffer(decompress(stored, MAX_SIZE)).toString()));
  if (typeof json?.format === 'number' && json.format > FORMAT) throw unusable('a newer Kiln saved it');
  const manifest = attempt(() => STORED.parse(json));
  if (manifest instanceof KilnError) throw unusable('it is damaged');
  return manifest;
}

function unusable(problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, problem);
}
