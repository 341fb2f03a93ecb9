import { readFileSync } from 'node:fs';
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';
import { Code, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { MEMORY_PAGE_SIZE } from './chunks.ts';

/** `length` bytes that are at `position` in a file, and belong at `offset`. */
export interface FileExtent {
  readonly offset: number;
  readonly position: number;
  readonly length: number;
}

const MAGIC_SIZE = 8;
const [PAGES_ID_FIELD, ADDRESS_FIELD, OLD_PAGE_COUNT_FIELD, FLAGS_FIELD, PAGE_COUNT_FIELD] = [1, 1, 2, 4, 5];
const FLAG_PRESENT = 4;

/**
 * Reads one of CRIU's page maps: which file has a process's pages, and the address of each run of them. After the magic
 * it is protobuf messages, each with 32 bits of length in front.
 */
export function readPageMap(path: string): { file: string; extents: FileExtent[] } {
  const bytes = readFileSync(path);
  const messages = tryOrError(() => parseMessages(bytes));
  if (messages instanceof KilnError) throw new KilnError(Code.DATA_LOSS, `${path} is not a whole page map`);
  let end = 0;
  const extents = messages
    .slice(1)
    .filter((entry) => (entry.get(FLAGS_FIELD) ?? FLAG_PRESENT) & FLAG_PRESENT)
    .map((entry) => {
      const length = MEMORY_PAGE_SIZE * (entry.get(PAGE_COUNT_FIELD) ?? entry.get(OLD_PAGE_COUNT_FIELD) ?? 0);
      end += length;
      return { offset: entry.get(ADDRESS_FIELD) ?? 0, position: end - length, length };
    });
  return { file: `pages-${messages[0]?.get(PAGES_ID_FIELD)}.img`, extents };
}

function parseMessages(bytes: Buffer): Map<number, number>[] {
  const messages: Map<number, number>[] = [];
  for (let at = MAGIC_SIZE; at !== bytes.length; at += 4 + bytes.readUInt32LE(at))
    messages.push(parseVarintFields(bytes.subarray(at + 4, at + 4 + bytes.readUInt32LE(at))));
  return messages;
}

function parseVarintFields(message: Uint8Array): Map<number, number> {
  const numbers = new Map<number, number>();
  for (const reader = new BinaryReader(message); reader.pos < reader.len; ) {
    const [field, type] = reader.tag();
    if (type === WireType.Varint) numbers.set(field, Number(reader.uint64()));
    else reader.skip(type);
  }
  return numbers;
}
