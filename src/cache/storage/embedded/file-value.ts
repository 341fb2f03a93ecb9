import { CHECKSUM_BLOCK_SIZE, CHECKSUM_SIZE } from './checksums.ts';

/** A value that has a file of its own. This is what its record in the log says of it. */
export interface FileValue {
  /** Twenty random hexadecimal digits, which tell this file from any other of the same key. */
  readonly id: string;
  readonly size: number;
  /** A CRC-32 for each block. */
  readonly checksums: Buffer;
}

export const FILE_ID_LENGTH = 10;
const SIZE_LENGTH = 6;
const CHECKSUMS_OFFSET = FILE_ID_LENGTH + SIZE_LENGTH;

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
