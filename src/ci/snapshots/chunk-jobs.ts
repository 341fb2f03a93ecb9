import { readSync } from 'node:fs';
import { openDescriptor, writeAtSync } from '../../lib/fs/files.ts';
import { decodeChunk, type EncodedChunk, encodeChunk, SNAPSHOT_CHUNK_SIZE } from './chunks.ts';
import type { FileExtent } from './page-map.ts';

/** The parts of a file that make up one chunk, and the stored blobs that go with it. */
export interface FileChunk {
  /** Each part's `offset` is relative to the chunk. */
  readonly parts: readonly FileExtent[];
  readonly base?: Uint8Array;
  readonly patch?: Uint8Array;
}

interface FileBatch {
  readonly path: string;
  readonly chunks: readonly FileChunk[];
}

const contents = Buffer.allocUnsafeSlow(SNAPSHOT_CHUNK_SIZE);

/** The work on a file's chunks that takes CPU time. It runs in a thread, so its inputs and results are plain data. */
export const CHUNK_JOBS = {
  /** Decodes chunks into a file that exists. */
  writeChunks({ path, chunks }: FileBatch): void {
    using file = openDescriptor(path, 'r+');
    for (const { parts, base, patch } of chunks) {
      decodeChunk(contents, base, patch);
      for (const { offset, position, length } of parts)
        writeAtSync(file.fd, position, contents.subarray(offset, offset + length));
    }
  },

  /** Encodes chunks of a file. Each `base` is that of the chunk's previous version. */
  encodeChunks({ path, chunks }: FileBatch): EncodedChunk[] {
    using file = openDescriptor(path, 'r');
    return chunks.map(({ parts, base }) => {
      contents.fill(0);
      for (const { offset, position, length } of parts)
        if (readSync(file.fd, contents, offset, length, position) !== length) throw new Error(`${path} is truncated`);
      return encodeChunk(contents, base);
    });
  },
};
