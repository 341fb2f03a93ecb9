/** What the catalog knows of one stored value. */
export interface Entry {
  /** Its last use, in microseconds since the Unix epoch. No two entries share one, so it also orders them. */
  readonly stamp: number;
  /** Names its contents, and its file if it has one. Never reused. */
  readonly id: string;
  readonly size: number;
  /** What its file takes on disk; 0 when the value is inside the catalog. */
  readonly fileBytes: number;
}

/** An id is the run that made it and a count within that run, so ids are appended to their table in order. */
export const ID_PATTERN = /^[0-9a-f]{20}$/;

export function formatId(run: number, count: number): string {
  return run.toString(16).padStart(8, '0') + count.toString(16).padStart(12, '0');
}

export function runOfId(id: string): number {
  return Number.parseInt(id.slice(0, 8), 16);
}

/** Big-endian, so that the order of the bytes is the order of the stamps. */
export function encodeStamp(stamp: number): Buffer {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeDoubleBE(stamp);
  return bytes;
}

/** Reads an encoded stamp, or the stamp at the start of an encoded entry. */
export function decodeStamp(bytes: Buffer): number {
  return bytes.readDoubleBE(0);
}

export const ENTRY_SIZE = 30;

export function encodeEntry({ stamp, id, size, fileBytes }: Entry): Buffer {
  const bytes = Buffer.allocUnsafe(ENTRY_SIZE);
  bytes.writeDoubleBE(stamp, 0);
  bytes.write(id, 8, 'hex');
  bytes.writeUIntBE(size, 18, 6);
  bytes.writeUIntBE(fileBytes, 24, 6);
  return bytes;
}

export function decodeEntry(bytes: Buffer): Entry {
  return {
    stamp: decodeStamp(bytes),
    id: bytes.toString('hex', 8, 18),
    size: bytes.readUIntBE(18, 6),
    fileBytes: bytes.readUIntBE(24, 6),
  };
}
