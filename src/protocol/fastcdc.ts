import { hash } from 'node:crypto';
import { KiB, MiB } from '../lib/units.ts';

/* FastCDC 2020 with normalization level 2, as the Remote Execution API has it. */

export interface CdcParams {
  /** A chunk is from a quarter of this to four times as long. */
  readonly averageSize: number;
  readonly seed: number;
}

/** Those that the protocol recommends. */
export const DEFAULT_CDC_PARAMS: CdcParams = { averageSize: 512 * KiB, seed: 0 };

/** The paper's masks, for chunks of 2^8 to 2^22 bytes. */
const MASKS = [
  0x001800035300, 0x019000353000, 0x590003530000, 0xd90003530000, 0xd90103530000, 0xd90303530000, 0xd90313530000,
  0xd90f03530000, 0xd90303537000, 0xd90703537000, 0xd90707537000, 0xd91707537000, 0xd91747537000, 0xd91767537000,
  0xd93767537000,
];
const FIRST_MASK_BITS = 8;
/** No mask looks past bit 48 of the hash, so that is kept as two halves that fit JavaScript's small integers. */
const HALF_RANGE = 2 ** 24;

export function areCdcParamsSupported({ averageSize }: CdcParams): boolean {
  return averageSize >= KiB && averageSize <= MiB;
}

/** Cuts a stream where its contents say, so that an edit changes only the chunks that it touches. */
export async function* chunkByContent(
  source: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  params: CdcParams = DEFAULT_CDC_PARAMS,
): AsyncGenerator<Uint8Array> {
  const [findCutPoint, maxSize] = [createCutPointFinder(params), 4 * params.averageSize];
  let [parts, length]: [Uint8Array[], number] = [[], 0];
  function* cut(maxRemaining: number): Generator<Uint8Array> {
    let data: Uint8Array = Buffer.concat(parts);
    while (data.length > maxRemaining) {
      const end = findCutPoint(data);
      yield data.subarray(0, end);
      data = data.subarray(end);
    }
    [parts, length] = [[data], data.length];
  }
  for await (const part of source) {
    parts.push(part);
    length += part.length;
    if (length >= 2 * maxSize) yield* cut(maxSize - 1);
  }
  yield* cut(0);
}

function createCutPointFinder({ averageSize, seed }: CdcParams): (data: Uint8Array) => number {
  const gear = Array.from({ length: 256 }, (_, byte) =>
    Number(BigInt.asUintN(48, hash('md5', Buffer.alloc(64, byte), 'buffer').readBigUInt64BE() ^ BigInt(seed))),
  );
  const [gearLow, gearHigh] = [
    Int32Array.from(gear, (value) => value % HALF_RANGE),
    Int32Array.from(gear, (value) => value / HALF_RANGE),
  ];
  const bits = Math.round(Math.log2(averageSize)) - FIRST_MASK_BITS;
  const [strictMask = 0, looseMask = 0] = [MASKS[bits + 2], MASKS[bits - 2]];
  const minSize = averageSize >> 2;

  return (data) => {
    const length = Math.min(data.length, 4 * averageSize);
    // The paper's loop takes two bytes a turn, and so keeps to even places.
    let [at, low, high] = [minSize & ~1, 0, 0];
    for (const [mask, end] of [
      [strictMask, Math.min(averageSize, length) & ~1],
      [looseMask, length & ~1],
    ] as const) {
      const [maskLow, maskHigh] = [(mask % HALF_RANGE) | 0, (mask / HALF_RANGE) | 0];
      for (; at < end; at++) {
        const byte = data[at] as number;
        low = ((low << 1) + (gearLow[byte] as number)) | 0;
        high = ((high << 1) + (gearHigh[byte] as number) + (low >>> 24)) | 0;
        low &= 0xffffff;
        if (((low & maskLow) | (high & maskHigh)) === 0) return at;
      }
    }
    return length;
  };
}
