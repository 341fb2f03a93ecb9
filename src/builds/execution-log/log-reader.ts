import { yieldIfDue } from '../../lib/async/yield.ts';
import { asBuffer } from '../../lib/bytes.ts';
import { Decompressor } from '../../lib/compression/zstd.ts';
import { Code, DataMismatchError, hasCode } from '../../lib/errors.ts';
import { formatSize, MiB } from '../../lib/units.ts';
import type { ByteSpan } from '../../protocol/wire/field-cursor.ts';
import { EntryReader } from './entry-reader.ts';
import { IndexWriter } from './index-writer.ts';
import { createDamagedLogError, createFixedLimitError, UnusableLogError } from './log-errors.ts';
import type { LogIndex } from './log-index.ts';

const MAX_ENTRY_SIZE = 64 * MiB;
/** The length before an entry is a varint of at most this many bytes. */
const MAX_PREFIX_SIZE = 5;

/**
 * Indexes a compact execution log, which is zstd around length-delimited entries. It holds one entry at a time. Throws
 * `UnusableLogError` if the log is invalid, or expands to more than `maxSize` bytes.
 */
export async function indexExecutionLog(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  maxSize: number,
  signal?: AbortSignal,
): Promise<LogIndex> {
  const writer = new IndexWriter();
  const reader = new EntryReader(writer);
  const splitter = new EntrySplitter((entry) => reader.read(entry));
  // The size is checked here, where the error can name the limit.
  using decompressor = new Decompressor(Number.MAX_SAFE_INTEGER);
  let size = 0;
  try {
    for await (const chunk of chunks) {
      for (const piece of decompressor.push(chunk)) {
        size += piece.length;
        if (size > maxSize) throw createOversizedLogError(maxSize);
        splitter.push(asBuffer(piece));
        await yieldIfDue();
        signal?.throwIfAborted();
      }
    }
  } catch (error) {
    if (error instanceof DataMismatchError) throw createDamagedLogError('it is not valid zstd');
    throw hasCode(error, Code.INVALID_ARGUMENT) ? createDamagedLogError(error.message) : error;
  }
  if (size === 0 || splitter.isInsideEntry || !hasEnded(decompressor)) {
    throw new UnusableLogError(
      "is cut short. Check that the client's disk has room for it, and that no other build writes to the same file.",
    );
  }
  return writer.finish();
}

export function createOversizedLogError(maxSize: number): UnusableLogError {
  return new UnusableLogError(
    `is over ${formatSize(maxSize)} when decompressed (raise it with --limit execution-log-size=SIZE).`,
  );
}

function hasEnded(decompressor: Decompressor): boolean {
  try {
    decompressor.finish();
    return true;
  } catch {
    return false;
  }
}

/** Cuts a stream into entries. Only an entry that spans two pieces of the stream is copied. */
class EntrySplitter {
  readonly #onEntry: (entry: ByteSpan) => void;
  /** The value and the size of what has been read of the next entry's length. */
  #length = 0;
  #prefixSize = 0;
  #partial: Buffer | undefined;
  #filled = 0;

  constructor(onEntry: (entry: ByteSpan) => void) {
    this.#onEntry = onEntry;
  }

  get isInsideEntry(): boolean {
    return this.#prefixSize > 0 || this.#partial !== undefined;
  }

  push(bytes: Buffer): void {
    for (let at = this.#fillPartial(bytes, 0); at < bytes.length; ) {
      const byte = bytes[at++] as number;
      this.#length += (byte & 127) * 128 ** this.#prefixSize++;
      if (byte > 127 && this.#prefixSize === MAX_PREFIX_SIZE) throw createDamagedLogError('a length is invalid');
      if (byte > 127) continue;
      if (this.#length > MAX_ENTRY_SIZE) throw createFixedLimitError(`an entry of over ${formatSize(MAX_ENTRY_SIZE)}`);
      const end = at + (this.#length | 0);
      this.#length = 0;
      this.#prefixSize = 0;
      if (end <= bytes.length) this.#onEntry({ bytes, start: at, end });
      else {
        this.#partial = Buffer.allocUnsafe(end - at);
        this.#fillPartial(bytes, at);
      }
      at = end;
    }
  }

  /** Returns the offset after the bytes that it took. */
  #fillPartial(bytes: Buffer, start: number): number {
    const partial = this.#partial;
    if (!partial) return start;
    const count = bytes.copy(partial, this.#filled, start);
    this.#filled += count;
    if (this.#filled === partial.length) {
      this.#partial = undefined;
      this.#filled = 0;
      this.#onEntry({ bytes: partial, start: 0, end: partial.length });
    }
    return start + count;
  }
}
