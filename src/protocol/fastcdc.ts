import { hash } from 'node:crypto';
import { KiB, MiB } from '../lib/units.ts';

/* Content-defined chunking by FastCDC 2020 with normalization level 2, as the Remote Execution API specifies it. */

/** The parameters of FastCDC. Two parties produce the same chunks only if they use the same parameters. */
export interface CdcParams {
  /** Every chunk but the last is between a quarter of this size and four times this size. */
  readonly averageSize: number;
  readonly seed: number;
}

/** The protocol recommends these parameters. */
export const DEFAULT_CDC_PARAMS: CdcParams = { averageSize: 512 * KiB, seed: 0 };

/** The masks from the FastCDC paper, for average chunk sizes of 2^8 to 2^22 bytes. */
const MASKS = [
  0x001800035300, 0x019000353000, 0x590003530000, 0xd90003530000, 0xd90103530000, 0xd90303530000, 0xd90313530000,
  0xd90f03530000, 0xd90303537000, 0xd90703537000, 0xd90707537000, 0xd91707537000, 0xd91747537000, 0xd91767537000,
  0xd93767537000,
];
const FIRST_MASK_BITS = 8;
/**
 * The masks test only the low 48 bits of the rolling hash. Those bits are kept as two 24-bit halves, which fit in V8's
 * small integers and so avoid BigInt.
 */
const HALF_RANGE = 2 ** 24;

export function areCdcParamsSupported({ averageSize }: CdcParams): boolean {
  return averageSize >= KiB && averageSize <= MiB;
}

/** Splits a stream at points that its content determines, so that an edit changes only the chunks that it touches. */
export async function* chunkByContent(
  source: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  params: CdcParams = DEFAULT_CDC_PARAMS,
): AsyncGenerator<Uint8Array> {
  const findCutPoint = createCutPointFinder(params);
  const maxSize = 4 * params.averageSize;
  let parts: Uint8Array[] = [];
  let length = 0;
  /** Yields chunks from the buffered parts until at most `maxRemaining` bytes are left. */
  function* cut(maxRemaining: number): Generator<Uint8Array> {
    let data: Uint8Array = Buffer.concat(parts);
    while (data.length > maxRemaining) {
      const end = findCutPoint(data);
      yield data.subarray(0, end);
      data = data.subarray(end);
    }
    parts = [data];
    length = data.length;
  }
  for await (const part of source) {
    parts.push(part);
    length += part.length;
    // A cut point is only final if a whole chunk of the maximum size was available to search, so cutting stops once
    // fewer than `maxSize` bytes remain. Waiting for twice that size means that bytes are concatenated less often.
    if (length >= 2 * maxSize) yield* cut(maxSize - 1);
  }
  yield* cut(0);
}

/** Returns a function that gives the length of the first chunk of `data`. */
function createCutPointFinder({ averageSize, seed }: CdcParams): (data: Uint8Array) => number {
  // Each entry of the gear table is the first 8 bytes of the MD5 of 64 copies of its index, XORed with the seed.
  const gear = Array.from({ length: 256 }, (_, byte) =>
    Number(BigInt.asUintN(48, hash('md5', Buffer.alloc(64, byte), 'buffer').readBigUInt64BE() ^ BigInt(seed))),
  );
  const gearLow = Int32Array.from(gear, (value) => value % HALF_RANGE);
  const gearHigh = Int32Array.from(gear, (value) => value / HALF_RANGE);
  const maskIndex = Math.round(Math.log2(averageSize)) - FIRST_MASK_BITS;
  // Normalization makes a cut less likely before the average size, and more likely after it. At level 2, the masks
  // have two bits more and two bits fewer than the mask for the average size.
  const strictMask = MASKS[maskIndex + 2] ?? 0;
  const looseMask = MASKS[maskIndex - 2] ?? 0;
  const minSize = averageSize >> 2;

  return (data) => {
    const length = Math.min(data.length, 4 * averageSize);
    // The paper's loop takes two bytes per iteration, so its bounds are rounded down to even offsets.
    let at = minSize & ~1;
    let low = 0;
    let high = 0;
    for (const [mask, end] of [
      [strictMask, Math.min(averageSize, length) & ~1],
      [looseMask, length & ~1],
    ] as const) {
      const maskLow = (mask % HALF_RANGE) | 0;
      const maskHigh = (mask / HALF_RANGE) | 0;
      for (; at < end; at++) {
        const byte = data[at] as number;
        // This is `hash = (hash << 1) + gear[byte]`, with the carry from the low half added to the high half.
        low = ((low << 1) + (gearLow[byte] as number)) | 0;
        high = ((high << 1) + (gearHigh[byte] as number) + (low >>> 24)) | 0;
        low &= 0xffffff;
        if (((low & maskLow) | (high & maskHigh)) === 0) return at;
      }
    }
    return length;
  };
}
