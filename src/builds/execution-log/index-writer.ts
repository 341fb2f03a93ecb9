import { formatSize, MiB } from '../../lib/units.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import { type ByteSpan, toSpan } from '../../protocol/wire/field-cursor.ts';
import { ensureCapacity, TextPool } from '../requests/text-pool.ts';
import { createFixedLimitError } from './log-errors.ts';
import { LogIndex, NodeKind } from './log-index.ts';
import { decodeLogText, mayBeEncodedTwice } from './log-text.ts';

const MAX_INDEX_SIZE = 256 * MiB;
/** Bazel refuses to build a set that is nested over 3,500 deep, unless --nested_set_depth_limit allows it. */
const MAX_NESTING = 4000;
/** A node takes this many bytes in the columns, and in the hashes and look-up tables of a loaded log. */
const NODE_SIZE = 32;
const TEXT_OVERHEAD = 32;

/** Appends nodes to a new index, within fixed limits. Its `index` can be read at any time. */
export class IndexWriter {
  readonly index = new LogIndex(
    { fn: SHA256, workspaceDirectory: '_main', hasSiblingLayout: false, hasLegacyExternalRunfiles: false },
    new TextPool(),
    { kinds: new Uint8Array(1), paths: new Uint32Array(1), starts: new Uint32Array(2), words: new Uint32Array(0) },
  );
  #depths = new Uint32Array(1);
  #nodeCount = 1;
  #wordCount = 0;
  #size = 0;

  /** Counts work or memory that adds nothing to the index against its limit. */
  charge(bytes: number): void {
    this.#size += bytes;
    if (this.#size > MAX_INDEX_SIZE) {
      throw createFixedLimitError(`more actions and files than fit in an index of ${formatSize(MAX_INDEX_SIZE)}`);
    }
  }

  /** Interns a string of the log. */
  intern(span: ByteSpan): number {
    return mayBeEncodedTwice(span) ? this.internText(decodeLogText(span)) : this.#internBytes(span);
  }

  internText(text: string): number {
    return this.#internBytes(toSpan(Buffer.from(text)));
  }

  /** Returns the new node. */
  add(kind: NodeKind, path: number, words: readonly number[]): number {
    this.charge(NODE_SIZE + 4 * words.length);
    const { columns } = this.index;
    const node = this.#nodeCount++;
    if (node + 2 > columns.starts.length) {
      columns.starts = ensureCapacity(columns.starts, node + 2);
      columns.kinds = ensureCapacity(columns.kinds, columns.starts.length);
      columns.paths = ensureCapacity(columns.paths, columns.starts.length);
      this.#depths = ensureCapacity(this.#depths, columns.starts.length);
    }
    columns.words = ensureCapacity(columns.words, this.#wordCount + words.length);
    columns.words.set(words, this.#wordCount);
    this.#wordCount += words.length;
    columns.kinds[node] = kind;
    columns.paths[node] = path;
    columns.starts[node + 1] = this.#wordCount;
    if (kind <= NodeKind.RUNFILES_LINK) this.#setDepth(node, words);
    return node;
  }

  /** Returns the index without its spare capacity. That was never touched, so it takes less memory than a copy would. */
  finish(): LogIndex {
    const { settings, texts, columns } = this.index;
    return new LogIndex(settings, new TextPool(...texts.parts), {
      kinds: columns.kinds.subarray(0, this.#nodeCount),
      paths: columns.paths.subarray(0, this.#nodeCount),
      starts: columns.starts.subarray(0, this.#nodeCount + 1),
      words: columns.words.subarray(0, this.#wordCount),
    });
  }

  #internBytes({ bytes, start, end }: ByteSpan): number {
    const { texts } = this.index;
    const { count } = texts;
    const id = texts.intern(bytes, start, end);
    if (id === count) this.charge(end - start + TEXT_OVERHEAD);
    return id;
  }

  #setDepth(node: number, members: readonly number[]): void {
    let depth = 0;
    for (const member of members) depth = Math.max(depth, this.#depths[member] as number);
    if (depth >= MAX_NESTING) throw createFixedLimitError(`sets of inputs nested over ${MAX_NESTING} deep`);
    this.#depths[node] = depth + 1;
  }
}
