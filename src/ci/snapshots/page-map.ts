import { readFileSync } from 'node:fs';
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';
import { Code, KilnError } from '../../lib/errors.ts';
import { attempt } from '../../lib/outcomes.ts';
import { PAGE } from './chunks.ts';

/** `length` bytes that are at `position` in a file, and belong at `offset`. */
export interface Extent {
  readonly offset: number;
  readonly position: number;
  readonly length: number;
}

const MAGIC_SIZE = 8;
const [PAGES_ID, ADDRESS, OLD_COUNT, FLAGS, COUNT] = [1, 1, 2, 4, 5];
const PRESENT = 4;

/**
 * Reads one of CRIU's page maps: which file has a process's pages, and the address of each run of them. After the magic
 * it is protobuf messages, each with 32 bits of length in front.
 */
export function readPageMap(path: string): { file: string; extents: Extent[] } {
  const bytes = readFileSync(path);
  const messages = attempt(() => messagesIn(bytes));
  if (messages instanceof KilnError) throw new KilnError(Code.DATA_LOSS, `${path} is not a whole page map`);
  let end = 0;
  const extents = messages
    .slice(1)
    .filter((entry) => (entry.get(FLAGS) ?? PRESENT) & PRESENT)
    .map((entry) => {
      const length = PAGE * (entry.get(COUNT) ?? entry.get(OLD_COUNT) ?? 0);
      end += length;
      return { offset: entry.get(ADDRESS) ?? 0, position: end - length, length };
    });
  return { file: `pages-${messages[0]?.get(PAGES_ID)}.img`, extents };
}

function messagesIn(bytes: Buffer): Map<number, number>[] {
  const messages: Map<number, number>[] = [];
  for (let at = MAGIC_SIZE; at !== bytes.length; at += 4 + bytes.readUInt32LE(at))
    messages.push(numbersIn(bytes.subarray(at + 4, at + 4 + bytes.readUInt32LE(at))));
  return messages;
}

function numbersIn(message: Uint8Array): Map<number, number> {
  const numbers = new Map<number, number>();
  for (const reader = new BinaryReader(message); reader.pos < reader.len; ) {
    const [field, type] = reader.tag();
    if (type === WireType.Varint) numbers.set(field, Number(reader.uint64()));
    else reader.skip(type);
  }
  return numbers;
}
