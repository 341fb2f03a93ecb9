import { CHECKSUM_BLOCK_SIZE, CHECKSUM_SIZE } from './checksums.ts';

/** Describes a value that is stored in its own file. Encoded, it is the body of the value's log record. */
export interface FileValue {
  /** Twenty random hex digits, which distinguish this file from others with the same key. */
  readonly id: string;
  readonly size: number;
  /** One CRC-32 for each block of the file. */
  readonly checksums: Buffer;
}

/** The id's length in bytes when it is encoded. */
export const FILE_ID_LENGTH = 10;
/** The length in bytes of the encoded `size`, which follows the id. The checksums come last. */
const SIZE_LENGTH = 6;
const CHECKSUMS_OFFSET = FILE_ID_LENGTH + SIZE_LENGTH;

/** Returns the encoded length of the `FileValue` for a file of `size` bytes. */
export function fileValueLength(size: number): number {
  return CHECKSUMS_OFFSET + Math.ceil(size / CHECKSUM_BLOCK_SIZE) * CHECKSUM_SIZE;
}

export function encodeFileValue({ id, size, checksums }: FileValue): Buffer {
  const body = Buffer.allocUnsafe(CHECKSUMS_OFFSET + checksums.length);
  body.write(id, 'hex');
  body.writeUIntLE(size, FILE_ID_LENGTH, SIZE_LENGTH);
  body.set(checksums, CHECKSUMS_OFFSET);
  return body;
}

export function decodeFileValue(body: Buffer): FileValue {
  return {
    id: body.toString('hex', 0, FILE_ID_LENGTH),
    size: body.readUIntLE(FILE_ID_LENGTH, SIZE_LENGTH),
    checksums: body.subarray(CHECKSUMS_OFFSET),
  };
}
