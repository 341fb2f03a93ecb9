import { Decompressor } from '../../lib/compression/zstd.ts';
import { KiB } from '../../lib/units.ts';
import { peekField } from '../../protocol/wire/field-cursor.ts';

/** zstd yields nothing until it has a whole block, which is at most 128 KiB. This much of a log holds its first. */
export const LOG_HEAD_SIZE = 129 * KiB;

/** The first entry holds a few names and an id. This is also the most that a two-byte length can give. */
const MAX_ENTRY_SIZE = 2 ** 14 - 1;
const LENGTH_CONTINUES = 0x80;
/** The field numbers of `ExecLogEntry.invocation`, and of two fields of that message, in Bazel's spawn.proto. */
const INVOCATION_FIELD = 2;
const HASH_FUNCTION_FIELD = 1;
const INVOCATION_ID_FIELD = 4;

/**
 * Returns whether a blob starts as Bazel's compact execution log of this invocation does: with zstd around a
 * length-delimited entry that names the hash function and, except in early releases, the invocation.
 */
export function startsAsExecutionLog(head: Uint8Array, invocation: string): boolean {
  const content = decompressStart(head.subarray(0, LOG_HEAD_SIZE), MAX_ENTRY_SIZE + 2);
  const [low = 0, high = 0] = content;
  const start = low < LENGTH_CONTINUES ? 1 : 2;
  const length = start === 1 ? low : low - LENGTH_CONTINUES + high * LENGTH_CONTINUES;
  if (length > MAX_ENTRY_SIZE || start + length > content.length) return false;
  const entry = peekField(content.subarray(start, start + length), INVOCATION_FIELD);
  const id = peekField(entry, INVOCATION_ID_FIELD).toString();
  return (
    /^[A-Z][A-Z\d-]{2,15}$/.test(peekField(entry, HASH_FUNCTION_FIELD).toString()) && [invocation, ''].includes(id)
  );
}

/** Returns at least the first `size` bytes of the content if it has so many, and nothing if it is not zstd. */
function decompressStart(frames: Uint8Array, size: number): Uint8Array {
  using zstd = new Decompressor(Number.POSITIVE_INFINITY);
  const parts: Uint8Array[] = [];
  let length = 0;
  try {
    for (const part of zstd.push(frames)) {
      parts.push(part);
      length += part.length;
      if (length >= size) break;
    }
    return Buffer.concat(parts);
  } catch {
    return new Uint8Array(0);
  }
}
