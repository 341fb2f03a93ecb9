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

/** A file's `contents` must be read before the next entry is asked for. */
export type ArchiveEntry = { readonly path: string } & (
  | { readonly kind: 'file'; readonly executable: boolean; readonly contents: AsyncIterable<Uint8Array> }
  | { readonly kind: 'symlink' | 'hard link'; readonly target: string }
  | { readonly kind: 'directory' }
);

/** Is told the size of each piece that comes out of a decompressor, and throws once that is too much. */
export type ByteMeter = (bytes: number) => void;

const MAX_LINK_LENGTH = 4096;
const TAR_BLOCK_SIZE = 512;

/** The entries of a zip, or of a tar that is plain, gzip or zstd. The kind is told from the first bytes. */
export async function* readArchive(archive: SpooledBlob, meter: ByteMeter): AsyncGenerator<ArchiveEntry> {
  const head = asBuffer(await concatChunks(archive.read(0, 262)));
  const startsWith = (hex: string): boolean => head.toString('hex').startsWith(hex);
  if (startsWith('504b0304') || startsWith('504b0506')) yield* readZip(archive, meter);
  else if (startsWith('1f8b'))
    yield* readTar(
      pipeline(archive.read(), createGunzip(), () => {}),
      meter,
    );
  else if (startsWith('28b52ffd')) yield* readTar(decompressStream(archive.read(), Number.MAX_SAFE_INTEGER), meter);
  else if (head.toString('latin1', 257) === 'ustar') yield* readTar(archive.read(), meter, { needsEnd: true });
  else throw new Error('it is not a zip, tar, tar.gz or tar.zst archive');
}

/** Some tools leave out the block that ends a tar. Only in one that is not compressed could that hide a cut. */
async function* readTar(
  chunks: AsyncIterable<Uint8Array>,
  meter: ByteMeter,
  { needsEnd = false } = {},
): AsyncGenerator<ArchiveEntry> {
  const tar = extract();
  let [size, entriesEnd] = [0, 0];
  const meteredChunks = tapChunks(chunks, ({ length }) => {
    size += length;
    meter(length);
  });
  const source = Readable.from(meteredChunks, { highWaterMark: 1 });
  let failure: unknown;
  source.on('error', (error) => {
    failure = error;
    tar.destroy(error);
  });
  // Its streams are of another library, which Node's can be piped to though their types differ.
  source.pipe(tar as unknown as NodeJS.WritableStream);
  try {
    for await (const entry of tar) {
      const { name: path, type, mode, linkname: target } = entry.header;
      const { pax, byteOffset } = entry.header as { pax?: object | null; byteOffset?: number };
      if (Object.keys(pax ?? {}).some((key) => key.startsWith('GNU.sparse.'))) throw new Error('it has a sparse file');
      if (`${path}${target}`.includes('\ufffd')) throw new Error(`the name ${quote(path)} is not UTF-8`);
      entriesEnd = (byteOffset ?? 0) + Math.ceil((entry.header.size ?? 0) / TAR_BLOCK_SIZE) * TAR_BLOCK_SIZE;
      if (type === 'file' || type === 'contiguous-file') {
        yield { path, kind: 'file', executable: (mode & 0o100) !== 0, contents: entry as AsyncIterable<Uint8Array> };
      } else if (type === 'symlink' || type === 'link') {
        yield { path, kind: type === 'link' ? 'hard link' : 'symlink', target };
      } else if (type === 'directory') {
        yield { path, kind: 'directory' };
      } else {
        throw new Error(`${quote(path)} is not a file, a directory or a link`);
      }
      entry.resume();
    }
    if (size === 0 || (needsEnd && size < entriesEnd + TAR_BLOCK_SIZE)) throw new Error('it is cut short');
  } catch (error) {
    throw failure ?? error;
  } finally {
    source.destroy();
  }
}

async function* readZip(archive: SpooledBlob, meter: ByteMeter): AsyncGenerator<ArchiveEntry> {
  const zip = await yauzl.fromRandomAccessReaderPromise(new SpooledReader(archive), archive.digest.size);
  for await (const entry of zip.eachEntry()) {
    // Unix's zip writes UTF-8 without saying so.
    const path = isUtf8(entry.fileNameRaw) ? entry.fileNameRaw.toString().replaceAll('\\', '/') : entry.fileName;
    const mode = entry.externalFileAttributes >>> 16;
    if (path.endsWith('/')) {
      yield { path, kind: 'directory' };
      continue;
    }
    const contents = readZipEntry(zip, entry, meter);
    if ((mode & 0o170000) !== 0o120000) yield { path, kind: 'file', executable: (mode & 0o100) !== 0, contents };
    else if (entry.uncompressedSize > MAX_LINK_LENGTH) throw new Error('a link in it is too long');
    else yield { path, kind: 'symlink', target: asBuffer(await concatChunks(contents)).toString() };
  }
}

/** The stream is opened only for a reader, since an error that nobody listens for would end the process. */
async function* readZipEntry(zip: yauzl.ZipFile, entry: yauzl.Entry, meter: ByteMeter): AsyncGenerator<Uint8Array> {
  const stream = await zip.openReadStreamPromise(entry);
  let crc = 0;
  for await (const chunk of stream.on('error', () => {})) {
    meter(chunk.length);
    crc = crc32(chunk, crc);
    yield chunk;
  }
  if (crc !== entry.crc32) throw new Error(`${quote(entry.fileName)} in it is damaged`);
}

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
