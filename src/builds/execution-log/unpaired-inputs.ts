import type { InputDiff } from '../explain/input-diff.ts';
import { UNKNOWN_INPUTS } from '../explain/input-diff.ts';
import type { ActionDifference } from '../explain/views.ts';
import type { IndexedLog } from './indexed-log.ts';

/** What the comparisons of one explanation have used so far. */
export interface DiffUsage {
  /** The entries in their caches. */
  entries: number;
  /** The nodes that they have visited to look for files that may have been added or removed. */
  searched: number;
}

export interface LogPair {
  readonly before: IndexedLog;
  readonly after: IndexedLog;
}

export type DiffSide = keyof LogPair;

/** Past this, an explanation stops looking for such files, and its comparisons that need to are incomplete. */
export const MAX_SEARCHED_NODES = 100_000_000;
/** A search through masks of this many bits costs about twice as much as one through masks of a single bit. */
const BITS_PER_STEP = 512;

/**
 * Files that a set has on one side, and its partner lacks. They may still be among the other spawn's inputs by another
 * route, so the result depends on the spawn. This gives each version of them in the other log a bit, and remembers the
 * bits under each set there. So it visits a set once, however many spawns contain it.
 */
export class UnpairedInputs {
  readonly #logs: LogPair;
  readonly #side: DiffSide;
  readonly #other: IndexedLog;
  readonly #usage: DiffUsage;
  /** For each file, its versions in the other log. */
  readonly #files: { leaf: number; versions: { node: number; bit: bigint }[] }[] = [];
  readonly #bits = new Map<number, bigint>();
  readonly #masks = new Map<number, bigint>();
  readonly #results = new Map<bigint, InputDiff>();
  #bitCount = 0;
  /** A node contains only earlier ones, so no node before this one has any of the files. */
  #firstNode = Number.POSITIVE_INFINITY;

  constructor(logs: LogPair, side: DiffSide, usage: DiffUsage) {
    this.#logs = logs;
    this.#side = side;
    this.#other = side === 'after' ? logs.before : logs.after;
    this.#usage = usage;
  }

  get size(): number {
    return this.#bitCount;
  }

  /** `others` are the leaves of the other log that have the same path as `leaf`. */
  add(leaf: number, others: readonly number[]): void {
    const versions = new Map<number, { node: number; bit: bigint }>();
    for (const node of others) {
      if (this.#usage.searched > MAX_SEARCHED_NODES) return;
      const contents = this.#other.hashes.contents[node] as number;
      const version = versions.get(contents) ?? { node, bit: 1n << BigInt(this.#bitCount++) };
      versions.set(contents, version);
      this.#bits.set(node, version.bit | (this.#bits.get(node) ?? 0n));
      this.#firstNode = Math.min(this.#firstNode, node);
      this.#charge(1);
    }
    this.#files.push({ leaf, versions: [...versions.values()] });
  }

  /** Returns the differences that these files make between two spawns, given the spawns' sets of inputs. */
  resolve(roots: Record<DiffSide, number>): InputDiff {
    if (this.#usage.searched > MAX_SEARCHED_NODES) return UNKNOWN_INPUTS;
    const mask = this.#computeMask(this.#side === 'after' ? roots.before : roots.after);
    let result = this.#results.get(mask);
    if (result) return result;
    const differences = this.#files.flatMap(({ leaf, versions }) => {
      const found = versions.find(({ bit }) => (mask & bit) !== 0n);
      if (!found) return describeUnpaired(this.#logs, this.#side, leaf);
      // A file that has both moved and changed is unpaired on both sides, and only one of them reports it.
      return (this.#side === 'after' && describeChanged(this.#logs, found.node, leaf)) || [];
    });
    result = { differences, nested: [], isComplete: true };
    this.#results.set(mask, result);
    this.#usage.searched += this.#files.length;
    this.#usage.entries += 1 + differences.length;
    return result;
  }

  #computeMask(root: number): bigint {
    const { index } = this.#other;
    const isOpen = (node: number): boolean => node >= this.#firstNode && index.hasMembers(node);
    for (const stack = [root]; stack.length > 0; ) {
      const node = stack.at(-1) as number;
      if (this.#masks.has(node)) {
        stack.pop();
        continue;
      }
      let mask = this.#bits.get(node) ?? 0n;
      const members = index.listMembers(node);
      for (const member of members) {
        const found = isOpen(member) ? this.#masks.get(member) : (this.#bits.get(member) ?? 0n);
        if (found === undefined) stack.push(member);
        // Most sets have the same mask as one of their members, and can share its memory.
        else if (found !== 0n && found !== mask) mask = mask === 0n ? found : mask | found;
      }
      this.#usage.searched += members.length;
      if (stack.at(-1) !== node) continue;
      this.#masks.set(node, mask);
      this.#charge(1);
    }
    return this.#masks.get(root) as bigint;
  }

  #charge(count: number): void {
    const cost = count * (1 + Math.floor(this.#bitCount / BITS_PER_STEP));
    this.#usage.entries += cost;
    this.#usage.searched += cost;
  }
}

/**
 * Describes two versions of a file, unless they are equal. A link that Bazel made changes with the file behind it, so it
 * takes that file's name. An incremental build logs only the links that it made again, so one log may lack the link.
 */
export function describeChanged(logs: LogPair, oldLeaf: number, newLeaf: number): ActionDifference | undefined {
  const before = logs.before.index.describe(oldLeaf);
  const after = logs.after.index.describe(newLeaf);
  if (before === after) return undefined;
  const path = logs.after.index.getPath(newLeaf);
  const oldName = logs.before.resolveLinks(path);
  const newName = logs.after.resolveLinks(path);
  let name = path;
  if (oldName === newName) name = newName;
  else if (oldName === path && mayHaveContents(logs.before, newName, before)) name = newName;
  else if (newName === path && mayHaveContents(logs.after, oldName, after)) name = oldName;
  return { kind: 'input', name, before, after };
}

/** Describes a file that only one side has. A link takes the name of the file behind it, if that is as new as the link. */
export function describeUnpaired(logs: LogPair, side: DiffSide, leaf: number): ActionDifference {
  const log = logs[side];
  const other = side === 'after' ? logs.before : logs.after;
  const path = log.index.getPath(leaf);
  const resolved = log.resolveLinks(path);
  const name = resolved !== path && other.findLeaves(resolved).length === 0 ? resolved : path;
  return { kind: 'input', name, before: undefined, after: undefined, [side]: log.index.describe(leaf) };
}

/** Returns false if the log shows that the file had other contents, so that the link must have pointed elsewhere. */
function mayHaveContents(log: IndexedLog, path: string, contents: string): boolean {
  const [leaf] = log.findLeaves(path);
  return leaf === undefined || log.index.describe(leaf) === contents;
}
