import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { yieldIfDue } from '../lib/async/yield.ts';
import { Code, invalidArgument, KilnError } from '../lib/errors.ts';
import { formatSize } from '../lib/units.ts';
import { type Blob, createBlob } from './blob.ts';
import type { DigestFunction } from './digest-function.ts';
import { type Directory, DirectorySchema } from './proto/reapi.ts';
import { decodeMessage } from './wire/messages.ts';

/** The limits on a directory tree that a client or an action supplies. */
export interface TreeLimits {
  /** The most files, symlinks and directories in a tree. A repeated subtree counts each time that it appears. */
  readonly treeEntries: number;
  readonly treeDepth: number;
  /** The size of the largest message that is decoded whole, such as one `Directory`. */
  readonly messageSize: number;
}

/** Counts the entries of a tree during a walk, and throws an error with `code` as soon as a limit is exceeded. */
export class TreeBudget {
  readonly #limits: TreeLimits;
  readonly #code: Code;
  #entries = 0;

  constructor(limits: TreeLimits, code = Code.INVALID_ARGUMENT) {
    this.#limits = limits;
    this.#code = code;
  }

  /** Counts a directory that has `entries` entries. The root has depth 0. */
  spend(entries: number, depth: number): void {
    this.#entries += entries;
    checkTreeSize(this.#limits, { entries: this.#entries, depth }, this.#code);
  }

  /**
   * Counts a directory of a `Tree` message, whose depth is unknown. An empty directory counts as one entry. Otherwise a
   * message could hold gigabytes of empty directories.
   */
  spendOnTreeDirectory(entries: number): void {
    const unknownDepth = 0;
    this.spend(Math.max(1, entries), unknownDepth);
  }
}

/** Throws an error with `code` if a tree has too many entries or is too deep. */
export function checkTreeSize(
  { treeEntries, treeDepth }: TreeLimits,
  { entries, depth }: { entries: number; depth: number },
  code = Code.INVALID_ARGUMENT,
): void {
  if (entries > treeEntries) {
    throw new KilnError(code, `the tree has more than ${treeEntries} entries; ${formatLimitHint('tree-entries')}`);
  }
  if (depth > treeDepth) {
    throw new KilnError(code, `the tree is more than ${treeDepth} directories deep; ${formatLimitHint('tree-depth')}`);
  }
}

function formatLimitHint(limit: string): string {
  return `the server and each worker have their own limit (raise it with --limit ${limit}=COUNT)`;
}

export function countEntries({ files, directories, symlinks }: Directory): number {
  return files.length + directories.length + symlinks.length;
}

/** These are the numbers of the fields `root` and `children` of a `Tree`. */
const ROOT_FIELD = 1;
const CHILD_FIELD = 2;
/** A field's header is a one-byte tag and a length of up to five bytes. */
const MAX_HEADER_SIZE = 6;
const AT_END = true;
const BEFORE_END = false;

/** Builds a `Tree` blob from encoded `Directory` messages. The first one is the root. */
export function encodeTree(fn: DigestFunction, directories: readonly Blob[]): Blob {
  const writer = new BinaryWriter();
  for (const [index, { data }] of directories.entries()) {
    writer.tag(index === 0 ? ROOT_FIELD : CHILD_FIELD, WireType.LengthDelimited).bytes(data);
  }
  return createBlob(fn, writer.finish());
}

/** Yields the directories of an encoded `Tree` one at a time, so that a huge tree is never held in memory. */
export async function* decodeTree(chunks: AsyncIterable<Uint8Array>, limits: TreeLimits): AsyncGenerator<Directory> {
  const budget = new TreeBudget(limits);
  for await (const encoded of splitTree(chunks, limits)) {
    const directory = decodeMessage(DirectorySchema, encoded, 'tree');
    budget.spendOnTreeDirectory(countEntries(directory));
    yield directory;
  }
}

/** Yields each encoded `Directory` of an encoded `Tree`. It limits the size of each, but not their number. */
export async function* splitTree(chunks: AsyncIterable<Uint8Array>, limits: TreeLimits): AsyncGenerator<Uint8Array> {
  let pending: Uint8Array[] = [];
  let length = 0;
  /** How many bytes must be pending before another directory can be complete. */
  let needed = MAX_HEADER_SIZE;
  /**
   * Yields the pending directories that are complete. A record is one field of the `Tree`: a header and a directory.
   */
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
    if (length >= needed) yield* takeRecords(BEFORE_END);
    // A large tree would otherwise keep the event loop from serving other calls.
    await yieldIfDue();
  }
  yield* takeRecords(AT_END);
}

/** Reads the field header at the start of `bytes`, and returns the bounds of the `Directory` that follows it. */
function locateRecord(bytes: Uint8Array, maxSize: number): { start: number; end: number } {
  const record = readRecordHeader(bytes);
  if (!record) throw invalidArgument('tree', 'not a valid Tree message');
  if (record.end - record.start <= maxSize) return record;
  throw invalidArgument(
    'tree',
    `not a valid Tree message: a directory is over ${formatSize(maxSize)} (raise it with --limit message-size=SIZE)`,
  );
}

/** Returns undefined if the header is truncated, or is not that of a `Tree` field. */
function readRecordHeader(bytes: Uint8Array): { start: number; end: number } | undefined {
  try {
    const reader = new BinaryReader(bytes);
    const [field, type] = reader.tag();
    const size = reader.uint32();
    if (field > CHILD_FIELD || type !== WireType.LengthDelimited) return undefined;
    return { start: reader.pos, end: reader.pos + size };
  } catch {
    return undefined;
  }
}
