import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { extract } from 'tar-stream';
import yauzl from 'yauzl';
import type { Spooled } from '../cache/spool.ts';
import { asBuffer, concat } from '../core/bytes.ts';
import { passing } from '../core/streams.ts';
import { decompressStream } from '../core/zstd.ts';

/** A file's `contents` must be read before the next entry is asked for. */
export type ArchiveEntry = { readonly path: string } & (
  | { readonly kind: 'file'; readonly executable: boolean; readonly contents: AsyncIterable<Uint8Array> }
  | { readonly kind: 'symlink' | 'hard link'; readonly target: string }
  | { readonly kind: 'directory' }
);

/** Is told the size of each piece that comes out of a decompressor, and throws once that is too much. */
export type Meter = (bytes: number) => void;

const MAX_LINK_LENGTH = 4096;

/** The entries of a zip, or of a tar that is plain, gzip or zstd. The kind is told from the first bytes. */
export async function* readArchive(archive: Spooled, meter: Meter): AsyncGenerator<ArchiveEntry> {
  const head = asBuffer(await concat(archive.read(0, 262)));
  const startsWith = (hex: string): boolean => head.toString('hex').startsWith(hex);
  if (startsWith('504b0304') || startsWith('504b0506')) yield* readZip(archive, meter);
  else if (startsWith('1f8b'))
    yield* readTar(
      pipeline(archive.read(), createGunzip(), () => {}),
      meter,
    );
  else if (startsWith('28b52ffd')) yield* readTar(decompressStream(archive.read(), Number.MAX_SAFE_INTEGER), meter);
  else if (head.toString('latin1', 257) === 'ustar') yield* readTar(archive.read(), meter);
  else throw new Error('it is not a zip, tar, tar.gz or tar.zst archive');
}

async function* readTar(chunks: AsyncIterable<Uint8Array>, meter: Meter): AsyncGenerator<ArchiveEntry> {
  const tar = extract();
  const source = Readable.from(
    passing(chunks, ({ length }) => meter(length)),
    { highWaterMark: 1 },
  );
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
      if (type === 'file' || type === 'contiguous-file') {
        yield { path, kind: 'file', executable: (mode & 0o100) !== 0, contents: entry as AsyncIterable<Uint8Array> };
      } else if (type === 'symlink' || type === 'link') {
        yield { path, kind: type === 'link' ? 'hard link' : 'symlink', target };
      } else if (type === 'directory') {
        yield { path, kind: 'directory' };
      } else {
        throw new Error(`${JSON.stringify(path.slice(0, 200))} is not a file, a directory or a link`);
      }
      entry.resume();
    }
  } catch (error) {
    throw failure ?? error;
  } finally {
    source.destroy();
  }
}

async function* readZip(archive: Spooled, meter: Meter): AsyncGenerator<ArchiveEntry> {
  const zip = await yauzl.fromRandomAccessReaderPromise(new SpooledReader(archive), archive.digest.size);
  for await (const entry of zip.eachEntry()) {
    const { fileName: path } = entry;
    const mode = entry.externalFileAttributes >>> 16;
    if (path.endsWith('/')) {
      yield { path, kind: 'directory' };
      continue;
    }
    const contents = passing(await zip.openReadStreamPromise(entry), ({ length }) => meter(length));
    if ((mode & 0o170000) !== 0o120000) yield { path, kind: 'file', executable: (mode & 0o100) !== 0, contents };
    else if (entry.uncompressedSize > MAX_LINK_LENGTH) throw new Error('a link in it is too long');
    else yield { path, kind: 'symlink', target: asBuffer(await concat(contents)).toString() };
  }
}

class SpooledReader extends yauzl.RandomAccessReader {
  readonly #archive: Spooled;

  constructor(archive: Spooled) {
    super();
    this.#archive = archive;
  }

  override _readStreamForRange(start: number, end: number): Readable {
    return Readable.from(this.#archive.read(start, end), { objectMode: false });
  }
}
