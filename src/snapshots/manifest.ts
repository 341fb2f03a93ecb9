import { asBuffer } from '../core/bytes.ts';
import { type Digest, formatDigest } from '../core/digest.ts';
import { Code, KilnError } from '../core/errors.ts';
import { parseDigestText } from '../core/resource-name.ts';
import { MiB } from '../core/units.ts';
import { compress, decompress } from '../core/zstd.ts';
import type { Chunks } from './chunk-store.ts';

/** `length` bytes at `offset`. The blob is those bytes as zstd. What no chunk covers is zeros. */
export interface Chunk {
  readonly offset: number;
  readonly length: number;
  readonly digest: Digest;
}

export interface ChunkedFile {
  readonly size: number;
  readonly chunks: readonly Chunk[];
}

/** A snapshot. It is stored as JSON in zstd, a chunk being `[offset, length, "HASH/SIZE"]`. */
export interface Manifest {
  /** What must be the same wherever it is resumed, each under the words that a refusal uses for it. */
  readonly host: Readonly<Record<string, string>>;
  readonly disk: ChunkedFile;
  /** The files that hold the processes, by name. */
  readonly memory: Readonly<Record<string, ChunkedFile>>;
}

const FORMAT = 1;
const MAX_SIZE = 256 * MiB;

export function chunksOf({ disk, memory }: Manifest): Digest[] {
  return [disk, ...Object.values(memory)].flatMap(({ chunks }) => chunks.map(({ digest }) => digest));
}

/** The manifest goes last, so it is never there without its chunks. */
export async function storeManifest(store: Chunks, manifest: Manifest): Promise<Digest> {
  await store.flush();
  await store.restock(chunksOf(manifest));
  const encode = (key: string, value: unknown): unknown =>
    key === 'chunks'
      ? (value as Chunk[]).map(({ offset, length, digest }) => [offset, length, formatDigest(digest)])
      : value;
  const digest = await store.add(compress(Buffer.from(JSON.stringify({ format: FORMAT, ...manifest }, encode))));
  await store.flush();
  return digest;
}

/** Throws, with words for the run's log, unless all of it can be had and it was saved on a host like this. */
export async function loadManifest(store: Chunks, digest: Digest, host: Manifest['host']): Promise<Manifest> {
  const decode = (key: string, value: unknown): unknown =>
    key === 'chunks'
      ? (value as [number, number, string][]).map(([offset, length, text]) => ({
          offset,
          length,
          digest: parseDigestText(text, 'chunk'),
        }))
      : value;
  const text = asBuffer(decompress(await store.read(digest), MAX_SIZE)).toString();
  const manifest: Manifest & { format: number } = JSON.parse(text, decode);
  if (manifest.format !== FORMAT) throw unusable('a newer Kiln saved it');
  const other = Object.keys(host).find((name) => manifest.host[name] !== host[name]);
  if (other) throw unusable(`it is from another ${other}`);
  if (!Object.keys(manifest.memory).every((name) => /^\w[\w.-]*$/.test(name))) throw unusable('it is damaged');
  const missing = await store.countMissing(chunksOf(manifest));
  if (missing > 0) throw unusable(`${missing} of its chunks have left the cache`);
  return manifest;
}

export function unpackChunk({ length }: Chunk, stored: Uint8Array): Uint8Array {
  const data = decompress(stored, length);
  if (data.length !== length) throw unusable('it is damaged');
  return data;
}

const ZEROS = Buffer.alloc(MiB);

/** Nothing is stored for zeros. */
export async function storeChunk(store: Chunks, offset: number, data: Uint8Array): Promise<Chunk | undefined> {
  if (ZEROS.subarray(0, data.length).equals(data)) return undefined;
  return { offset, length: data.length, digest: await store.add(compress(data)) };
}

function unusable(problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, problem);
}
