import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { yieldIfDue } from '../lib/async/yield.ts';
import { Code, invalidArgument, KilnError } from '../lib/errors.ts';
import { type Blob, createBlob } from './blob.ts';
import type { DigestFunction } from './digest-function.ts';
import { type Directory, DirectorySchema } from './proto/reapi.ts';
import { decodeMessage } from './wire/messages.ts';

export interface TreeLimits {
  /** Files, links and directories, with a repeated subtree counted each time. */
  readonly treeEntries: number;
  readonly treeDepth: number;
  /** The largest message that is decoded whole, such as one `Directory`. */
  readonly messageSize: number;
}

/** Counts a tree as it is walked, and refuses it at the first step past a limit. */
export class TreeBudget {
  readonly #limits: TreeLimits;
  readonly #code: Code;
  #entries = 0;

  constructor(limits: TreeLimits, code = Code.INVALID_ARGUMENT) {
    this.#limits = limits;
    this.#code = code;
  }

  /** Accounts for a directory of `entries` entries. The root has depth 0. */
  spend(entries: number, depth: number): void {
    this.#entries += entries;
    checkTreeSize(this.#limits, { entries: this.#entries, depth }, this.#code);
  }

  /** Accounts for a directory of a `Tree`. An empty one counts too, or a tree of nothing else could go on for gigabytes. */
  spendOnTreeDirectory(entries: number): void {
    this.spend(Math.max(1, entries), 0);
  }
}

export function checkTreeSize(
  { treeEntries, treeDepth }: TreeLimits,
  { entries, depth }: { entries: number; depth: number },
  code = Code.INVALID_ARGUMENT,
): void {
  if (entries > treeEntries) {
    throw new KilnError(code, `the tree has more than ${treeEntries} entries (the limit tree-entries)`);
  }
  if (depth > treeDepth) {
    throw new KilnError(code, `the tree is more than ${treeDepth} directories deep (the limit tree-depth)`);
  }
}

export function countEntries({ files, directories, symlinks }: Directory): number {
  return files.length + directories.length + symlinks.length;
}

const ROOT_FIELD = 1;
const CHILD_FIELD = 2;
/** A tag byte and a 32-bit varint. */
const MAX_HEADER_SIZE = 6;

/** A `Tree` of directories that are already encoded, the root first. */
export function encodeTree(fn: DigestFunction, directories: readonly Blob[]): Blob {
  const writer = new BinaryWriter();
  for (const [index, { data }] of directories.entries()) {
    writer.tag(index === 0 ? ROOT_FIELD : CHILD_FIELD, WireType.LengthDelimited).bytes(data);
  }
  return createBlob(fn, writer.finish());
}

/** Yields the directories of an encoded `Tree` one at a time, so that a huge one never sits in memory. */
export async function* decodeTree(chunks: AsyncIterable<Uint8Array>, limits: TreeLimits): AsyncGenerator<Directory> {
  const budget = new TreeBudget(limits);
  for await (const encoded of splitTree(chunks, limits)) {
    const directory = decodeMessage(DirectorySchema, encoded, 'tree');
    budget.spendOnTreeDirectory(countEntries(directory));
    yield directory;
  }
}

/** Does the same, but leaves each directory encoded. */
export async function* splitTree(chunks: AsyncIterable<Uint8Array>, limits: TreeLimits): AsyncGenerator<Uint8Array> {
  let pending: Uint8Array[] = [];
  let length = 0;
  let needed = MAX_HEADER_SIZE;
  function* takeRecords(atEnd: boolean): Generator<Uint8Array> {
    let rest = Buffer.concat(pending);
    needed = MAX_HEADER_SIZE;
    while (rest.length >= (atEnd ? 1 : MAX_HEADER_SIZE)) {
      const { start, end } = locateRecord(rest, limits.messageSize);
      if (end > rest.length) {
        if (atEnd) throw invalidArgument('tree', 'the message ends inside a directory');
        needed = end;
        break;
      }
      yield rest.subarray(start, end);
      rest = rest.subarray(end);
    }
    pending = [rest];
    length = rest.length;
  }
  for await (const chunk of chunks) {
    pending.push(chunk);
    length += chunk.length;
    if (length >= needed) yield* takeRecords(false);
    await yieldIfDue();
  }
  yield* takeRecords(true);
}

function locateRecord(bytes: Uint8Array, maxSize: number): { start: number; end: number } {
  try {
    const reader = new BinaryReader(bytes);
    const [field, type] = reader.tag();
    const size = reader.uint32();
    if (field <= CHILD_FIELD && type === WireType.LengthDelimited && size <= maxSize) {
      return { start: reader.pos, end: reader.pos + size };
    }
  } catch {
    // A header that cannot be read gets the same answer as a wrong one.
  }
  throw invalidArgument('tree', 'not a valid Tree message');
}
