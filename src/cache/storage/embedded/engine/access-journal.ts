import type { KeyFingerprint } from '../index/fingerprint.ts';
import type { LogWriter } from '../log/log-writer.ts';
import { createLogRecord, LogRecordType, recordLength } from '../log/record.ts';
import type { SpaceManager } from './space-manager.ts';

/** A fingerprint is the hash that represents a key in the index. It has three 32-bit words: `a`, `b` and `c`. */
const FINGERPRINT_LENGTH = 12;
const ACCESSES_PER_RECORD = 4096;
const MAX_PENDING_RECORDS = 64;
const NO_KEY = Buffer.alloc(0);

/**
 * Records accesses in the store's log, so that the LRU order survives a crash. No request waits for these writes. If
 * there is no space for a record, it is dropped, and its access times reach the disk with the index's next checkpoint.
 */
export class AccessJournal {
  readonly #writer: LogWriter;
  readonly #space: SpaceManager;
  readonly #buffer = Buffer.alloc(ACCESSES_PER_RECORD * FINGERPRINT_LENGTH);
  #length = 0;
  #accessTime = 0;
  #pendingRecords = 0;

  constructor(writer: LogWriter, space: SpaceManager) {
    this.#writer = writer;
    this.#space = space;
  }

  add({ a, b, c }: KeyFingerprint, accessTime: number): void {
    // A record has a single access time for all of its fingerprints.
    if (accessTime !== this.#accessTime || this.#length === this.#buffer.length) this.flush();
    this.#accessTime = accessTime;
    this.#buffer.writeInt32LE(a, this.#length);
    this.#buffer.writeInt32LE(b, this.#length + 4);
    this.#buffer.writeInt32LE(c, this.#length + 8);
    this.#length += FINGERPRINT_LENGTH;
  }

  flush(): void {
    if (this.#length === 0) return;
    const record = createLogRecord(
      LogRecordType.ACCESSES,
      NO_KEY,
      // The record needs a copy, because `#buffer` is refilled before the record is written.
      Buffer.from(this.#buffer.subarray(0, this.#length)),
      this.#accessTime,
    );
    // A footprint is the disk space that a record takes. It is reserved until the write ends.
    const footprint = recordLength(record);
    this.#length = 0;
    if (this.#pendingRecords >= MAX_PENDING_RECORDS || !this.#space.tryReserve(footprint)) return;
    this.#pendingRecords++;
    const onDone = (): void => {
      this.#pendingRecords--;
      this.#space.release(footprint);
    };
    this.#writer.append({ record, footprint, onWritten: onDone, onFailed: onDone });
  }
}

/** Yields the fingerprints in the body of an ACCESSES record. */
export function* decodeAccesses(body: Buffer): Generator<KeyFingerprint> {
  for (let at = 0; at < body.length; at += FINGERPRINT_LENGTH) {
    yield { a: body.readInt32LE(at), b: body.readInt32LE(at + 4), c: body.readInt32LE(at + 8) };
  }
}
