import { MiB } from '../units.ts';

const MAGIC = 0xfd2fb528;
/** The magic, the descriptor, a dictionary's id and the content's size. */
export const LONGEST_HEADER = 17;
/** The decoder refuses a larger one. */
const LARGEST_WINDOW = 128 * MiB;
const SINGLE_SEGMENT = 0x20;

/** The memory that decoding a frame takes, from its first bytes (RFC 8878, 3.1.1.1). It is 0 while they do not tell. */
export function readWindowSize(header: Buffer): number {
  if (header.length < 6 || header.readUInt32LE(0) !== MAGIC) return 0;
  const [descriptor, window] = [header.readUInt8(4), header.readUInt8(5)];
  if (!(descriptor & SINGLE_SEGMENT)) return Math.min(LARGEST_WINDOW, 2 ** (7 + (window >> 3)) * (8 + (window & 7)));
  // Such a frame's window is all of its content.
  const [at, length] = [5 + ((1 << (descriptor & 3)) >> 1), 1 << (descriptor >> 6)];
  if (header.length < at + length) return 0;
  return Math.min(LARGEST_WINDOW, header.readUIntLE(at, Math.min(length, 6)) + (length === 2 ? 256 : 0));
}
