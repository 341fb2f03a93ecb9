import { readFileSync } from 'node:fs';
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';
import { Code, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { MEMORY_PAGE_SIZE } from './chunks.ts';

/** A range of `length` bytes that is stored at `position` in a file, and belongs at the virtual address `offset`. */
export interface FileExtent {
  readonly offset: number;
  readonly position: number;
  readonly length: number;
}

const MAGIC_SIZE = 8;
// These are field numbers in CRIU's pagemap.proto. The first is in the header message, and the others are in an entry.
const PAGES_ID_FIELD = 1;
const ADDRESS_FIELD = 1;
const OLD_PAGE_COUNT_FIELD = 2;
const FLAGS_FIELD = 4;
const PAGE_COUNT_FIELD = 5;
/** An entry with this flag has its pages in the file of saved pages. So does an entry with no flags field. */
const FLAG_PRESENT = 4;

/**
 * Reads a page map: the file in which CRIU (Checkpoint/Restore In Userspace) lists the memory that it saved for one
 * process. Returns the name of the file that holds the saved pages, and the address of each range in it. The format is
 * a magic number followed by protobuf messages, each prefixed with a 32-bit length. The first message is a header.
 */
export function readPageMap(path: string): { file: string; extents: FileExtent[] } {
  const bytes = readFileSync(path);
  const messages = tryOrError(() => parseMessages(bytes));
  if (messages instanceof KilnError)
    throw new KilnError(Code.DATA_LOSS, `the page map ${path} is truncated or damaged`);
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
