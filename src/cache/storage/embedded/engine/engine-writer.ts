import { KilnError } from '../../../../lib/errors.ts';
import { decodeFileValue, encodeFileValue, type FileValue } from '../file-value.ts';
import { fileFootprint } from '../footprint.ts';
import { isSamePosition, SLOT_BYTES, type ValueEntry } from '../index/entry.ts';
import type { ValueIndex } from '../index/value-index.ts';
import type { LogReader } from '../log/log-reader.ts';
import type { LogWriter } from '../log/log-writer.ts';
import { createLogRecord, type LogRecord, LogRecordType, RECORD_HEADER_LENGTH, recordLength } from '../log/record.ts';
import type { FileJanitor } from './file-janitor.ts';

export interface EngineWriterDeps {
  readonly index: ValueIndex;
  readonly reader: LogReader;
  readonly writer: LogWriter;
  readonly janitor: FileJanitor;
}

/** Called exactly once: with undefined when the value is on disk and visible, or with the error. */
export type OnStored = (failure: KilnError | undefined) => void;

const NO_BODY = Buffer.alloc(0);
/** A tombstone records that a key was removed, so it has no access time. */
const NO_ACCESS_TIME = 0;

/** Returns the disk space that a new record needs, including its entry in the next checkpoint of the index. */
export function recordFootprint(key: Buffer, bodyLength: number): number {
  return RECORD_HEADER_LENGTH + key.length + bodyLength + SLOT_BYTES;
}

/**
 * The engine's write path. A value enters the index only after its record is synced, and leaves the index before any of
 * its bytes are deleted. So everything in the index can be read, no matter how a write fails.
 */
export class EngineWriter {
  readonly #deps: EngineWriterDeps;
  readonly #cleanups = new Set<Promise<void>>();

  constructor(deps: EngineWriterDeps) {
    this.#deps = deps;
  }

  putValue(key: Buffer, data: Uint8Array, accessTime: number, onStored: OnStored): void {
    this.#put(createLogRecord(LogRecordType.VALUE, key, data, accessTime), data.length, onStored);
  }

  putFile(key: Buffer, file: FileValue, accessTime: number, onStored: OnStored): void {
    this.#put(createLogRecord(LogRecordType.FILE, key, encodeFileValue(file), accessTime), file.size, onStored);
  }

  /**
   * Removes a key's value and then its file. Returns false if `entry` is not the key's current entry. A failure to
   * write the tombstone is ignored. A value is removed only if it is damaged or has been split into chunks, so it does
   * little harm if a crash restores one.
   */
  async remove(key: Buffer, entry: ValueEntry, file?: FileValue): Promise<boolean> {
    const { index, writer, janitor } = this.#deps;
    const fingerprint = index.fingerprint(key);
    if (!isSamePosition(index.get(fingerprint), entry)) return false;
    index.delete(fingerprint);
    const retired = file && janitor.retire(key, file);
    const record = createLogRecord(LogRecordType.TOMBSTONE, key, NO_BODY, NO_ACCESS_TIME);
    await new Promise<void>((resolve) =>
      writer.appendIfCurrent({
        record,
        footprint: recordLength(record),
        isCurrent: () => index.get(fingerprint) === undefined,
        onWritten: () => resolve(),
        onSkipped: () => resolve(),
        onFailed: () => resolve(),
      }),
    );
    if (retired) await janitor.remove([retired]);
    return true;
  }

  /** Resolves once the files of all replaced values have been deleted. */
  async idle(): Promise<void> {
    await Promise.all(this.#cleanups);
  }

  #put(record: LogRecord, size: number, onStored: OnStored): void {
    const { index, writer } = this.#deps;
    const { key, accessTime } = record;
    const isFile = record.type === LogRecordType.FILE;
    writer.append({
      record,
      footprint: recordLength(record) + (isFile ? fileFootprint(size) : 0),
      onWritten: ({ segment, offset }) => {
        const entry = { segment, offset, keyLength: key.length, size, isFile, accessTime };
        const replaced = index.set(index.fingerprint(key), entry);
        if (!replaced?.isFile) return onStored(undefined);
        // Keep the caller's space reservation until the old file is deleted, because the index has stopped counting it.
        const cleanup = this.#removeReplacedFile(replaced).then(() => {
          this.#cleanups.delete(cleanup);
          onStored(undefined);
        });
        this.#cleanups.add(cleanup);
      },
      onFailed: (error) => onStored(KilnError.from(error).withContext('cannot write to the store')),
    });
  }

  async #removeReplacedFile(replaced: ValueEntry): Promise<void> {
    const { reader, janitor } = this.#deps;
    try {
      const { key, body } = await reader.readInBackground(replaced);
      await janitor.remove([janitor.retire(key, decodeFileValue(body))]);
    } catch {
      // Only the unreadable record names the file. Leave the file to a sweep, which deletes all that are not indexed.
      janitor.requestSweep();
    }
  }
}
