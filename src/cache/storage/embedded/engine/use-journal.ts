import type { Fingerprint } from '../index/fingerprint.ts';
import type { LogWriter } from '../log/log-writer.ts';
import { createRecord, RecordType, recordLength } from '../log/record.ts';
import type { Space } from './space.ts';

const FINGERPRINT_LENGTH = 12;
const USES_PER_RECORD = 4096;
const MAX_UNWRITTEN_RECORDS = 64;
const NO_KEY = Buffer.alloc(0);

/**
 * Notes uses in the log, so that a crash does not forget which values are recent. No call waits for that. Uses that find
 * no room are left out, and reach the disk with the next checkpoint.
 */
export class UseJournal {
  readonly #writer: LogWriter;
  readonly #space: Space;
  readonly #buffer = Buffer.alloc(USES_PER_RECORD * FINGERPRINT_LENGTH);
  #length = 0;
  #usedAt = 0;
  #unwritten = 0;

  constructor(writer: LogWriter, space: Space) {
    this.#writer = writer;
    this.#space = space;
  }

  add({ a, b, c }: Fingerprint, usedAt: number): void {
    if (usedAt !== this.#usedAt || this.#length === this.#buffer.length) this.flush();
    this.#usedAt = usedAt;
    this.#buffer.writeInt32LE(a, this.#length);
    this.#buffer.writeInt32LE(b, this.#length + 4);
    this.#buffer.writeInt32LE(c, this.#length + 8);
    this.#length += FINGERPRINT_LENGTH;
  }

  flush(): void {
    if (this.#length === 0) return;
    const record = createRecord(
      RecordType.USES,
      NO_KEY,
      Buffer.from(this.#buffer.subarray(0, this.#length)),
      this.#usedAt,
    );
    const footprint = recordLength(record);
    this.#length = 0;
    if (this.#unwritten >= MAX_UNWRITTEN_RECORDS || !this.#space.tryClaim(footprint)) return;
    this.#unwritten++;
    const settle = (): void => {
      this.#unwritten--;
      this.#space.release(footprint);
    };
    this.#writer.append({ record, footprint, onWritten: settle, onFailed: settle });
  }
}

export function* decodeUses(body: Buffer): Generator<Fingerprint> {
  for (let at = 0; at < body.length; at += FINGERPRINT_LENGTH) {
    yield { a: body.readInt32LE(at), b: body.readInt32LE(at + 4), c: body.readInt32LE(at + 8) };
  }
}
