import { isUtf8 } from 'node:buffer';
import { pipeline, Readable } from 'node:stream';
import { crc32, createGunzip } from 'node:zlib';
import { extract } from 'tar-stream';
import yauzl from 'yauzl';
import { tapChunks } from '../../lib/async/streams.ts';
import { asBuffer, concatChunks } from '../../lib/bytes.ts';
import { decompressStream } from '../../lib/compression/zstd.ts';
import { quote } from '../../lib/errors.ts';
import type { SpooledBlob } from '../services/spool.ts';

/** One entry of an archive. A file's `contents` must be read before the next entry is requested. */
export type ArchiveEntry = { readonly path: string } & (
  | { readonly kind: 'file'; readonly executable: boolean; readonly contents: AsyncIterable<Uint8Array> }
  | { readonly kind: 'symlink' | 'hard link'; readonly target: string }
  | { readonly kind: 'directory' }
);

/** Receives the size of each decompressed chunk, and throws once the total is too large. It stops zip bombs. */
export type ByteMeter = (bytes: number) => void;

const MAX_LINK_LENGTH = 4096;
const TAR_BLOCK_SIZE = 512;
/** A tar header has the magic string "ustar" at this offset. */
const TAR_MAGIC_OFFSET = 257;

/** The owner's execute bit in a Unix mode. */
const S_IXUSR = 0o100;

// A zip entry stores its Unix mode, whose type bits are those of stat(2).
const S_IFMT = 0o170000;
const S_IFLNK = 0o120000;

/** Reads the entries of a zip, tar, tar.gz or tar.zst archive. The format is detected from its magic bytes. */
export async function* readArchive(archive: SpooledBlob, meter: ByteMeter): AsyncGenerator<ArchiveEntry> {
  const head = asBuffer(await concatChunks(archive.read(0, TAR_MAGIC_OFFSET + 'ustar'.length)));
  const startsWith = (hex: string): boolean => head.toString('hex').startsWith(hex);
  // The second signature is that of a zip with no entries.
  const isZip = startsWith('504b0304') || startsWith('504b0506');
  const isGzip = startsWith('1f8b');
  const isZstd = startsWith('28b52ffd');
  const isTar = head.toString('latin1', TAR_MAGIC_OFFSET) === 'ustar';
  if (isZip) {
    yield* readZip(archive, meter);
  } else if (isGzip) {
    // The callback can ignore an error, because the error also reaches the reader of `chunks`.
    const chunks = pipeline(archive.read(), createGunzip(), () => {});
    yield* readTar(chunks, meter);
  } else if (isZstd) {
    // `meter` bounds the decompressed size, so the decompressor needs no limit of its own.
    yield* readTar(decompressStream(archive.read(), Number.MAX_SAFE_INTEGER), meter);
  } else if (isTar) {
    yield* readTar(archive.read(), meter, { needsEnd: true });
  } else {
    throw new Error('the file is not a zip, tar, tar.gz or tar.zst archive');
  }
}

/**
 * Some tools omit the block that ends a tar, so it is required only with `needsEnd`. Set that for an uncompressed tar,
 * where nothing else would show that the file was truncated.
 */
async function* readTar(
  chunks: AsyncIterable<Uint8Array>,
  meter: ByteMeter,
  { needsEnd = false } = {},
): AsyncGenerator<ArchiveEntry> {
  const tar = extract();
  let size = 0;
  let entriesEnd = 0;
  const meteredChunks = tapChunks(chunks, ({ length }) => {
    size += length;
    meter(length);
  });
  const source = Readable.from(meteredChunks, { highWaterMark: 1 });
  // An error from reading or metering the bytes is kept, so that it is thrown instead of whatever tar-stream reports.
  let failure: unknown;
  source.on('error', (error) => {
    failure = error;
    tar.destroy(error);
  });
  // tar-stream's streams come from streamx. Node's streams can be piped to them, although their types differ.
  source.pipe(tar as unknown as NodeJS.WritableStream);
  try {
    for await (const entry of tar) {
      const { name: path, type, mode, linkname: target } = entry.header;
      const { pax, byteOffset } = entry.header as { pax?: object | null; byteOffset?: number };
      if (Object.keys(pax ?? {}).some((key) => key.startsWith('GNU.sparse.'))) {
        throw new Error('it has a sparse file, which is not supported');
      }
      // Decoding turns bytes that are not UTF-8 into the replacement character.
      if (`${path}${target}`.includes('\ufffd')) throw new Error(`the name ${quote(path)} is not UTF-8`);
      // `byteOffset` is where the entry's data starts, just after its header. The data is padded to a whole block.
      entriesEnd = (byteOffset ?? 0) + Math.ceil((entry.header.size ?? 0) / TAR_BLOCK_SIZE) * TAR_BLOCK_SIZE;
      if (type === 'file' || type === 'contiguous-file') {
        yield { path, kind: 'file', executable: (mode & S_IXUSR) !== 0, contents: entry as AsyncIterable<Uint8Array> };
      } else if (type === 'symlink' || type === 'link') {
        yield { path, kind: type === 'link' ? 'hard link' : 'symlink', target };
      } else if (type === 'directory') {
        yield { path, kind: 'directory' };
      } else {
        throw new Error(`${quote(path)} is not a file, a directory or a link`);
      }
      // tar-stream yields the next entry only after this one is drained, even if it has no data.
      entry.resume();
    }
    if (size === 0 || (needsEnd && size < entriesEnd + TAR_BLOCK_SIZE)) throw new Error('it is truncated');
  } catch (error) {
    throw failure ?? error;
  } finally {
    source.destroy();
  }
}

async function* readZip(archive: SpooledBlob, meter: ByteMeter): AsyncGenerator<ArchiveEntry> {
  const zip = await yauzl.fromRandomAccessReaderPromise(new SpooledReader(archive), archive.digest.size);
  for await (const entry of zip.eachEntry()) {
    // The Unix zip tool writes UTF-8 names without setting the flag that says so.
    const path = isUtf8(entry.fileNameRaw) ? entry.fileNameRaw.toString().replaceAll('\\', '/') : entry.fileName;
    // The upper 16 bits of the attributes hold the Unix mode.
    const mode = entry.externalFileAttributes >>> 16;
    if (path.endsWith('/')) {
      yield { path, kind: 'directory' };
      continue;
    }
    const contents = readZipEntry(zip, entry, meter);
    if ((mode & S_IFMT) !== S_IFLNK) yield { path, kind: 'file', executable: (mode & S_IXUSR) !== 0, contents };
    else if (entry.uncompressedSize > MAX_LINK_LENGTH)
      throw new Error(`a link in it is too long: the fixed limit is ${MAX_LINK_LENGTH} bytes`);
    else yield { path, kind: 'symlink', target: asBuffer(await concatChunks(contents)).toString() };
  }
}

/**
 * Streams a zip entry and checks its CRC. The stream is opened only when it is read, because an error on a stream that
 * has no listener would crash the process.
 */
async function* readZipEntry(zip: yauzl.ZipFile, entry: yauzl.Entry, meter: ByteMeter): AsyncGenerator<Uint8Array> {
  const stream = await zip.openReadStreamPromise(entry);
  let crc = 0;
  for await (const chunk of stream.on('error', () => {})) {
    meter(chunk.length);
    crc = crc32(chunk, crc);
    yield chunk;
  }
  if (crc !== entry.crc32) throw new Error(`${quote(entry.fileName)} is damaged: its CRC-32 does not match`);
}

/** Gives yauzl the random access that it needs, since a zip's index is at the end of the file. */
class SpooledReader extends yauzl.RandomAccessReader {
  readonly #archive: SpooledBlob;

  constructor(archive: SpooledBlob) {
    super();
    this.#archive = archive;
  }

  override _readStreamForRange(start: number, end: number): Readable {
    return Readable.from(this.#archive.read(start, end), { objectMode: false });
  }
}
