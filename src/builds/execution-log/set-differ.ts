import { type InputDiff, SAME_INPUTS, UNKNOWN_INPUTS } from '../explain/input-diff.ts';
import type { ActionDifference } from '../explain/views.ts';
import type { SpawnDiffer, SpawnRef } from './execution-log.ts';
import { IndexedLog } from './indexed-log.ts';
import { type MemberPairing, pairMembers } from './member-pairing.ts';
import {
  type DiffSide,
  type DiffUsage,
  describeChanged,
  describeUnpaired,
  type LogPair,
  MAX_SEARCHED_NODES,
  UnpairedInputs,
} from './unpaired-inputs.ts';

/** How two nodes differ. `diff` holds for any spawns that contain them. */
interface NodeDiff {
  readonly diff: InputDiff;
  /** The depth of `diff`, or more. */
  readonly depth: number;
  /** The differences that are added for each spawn, most of which depend on its other inputs. */
  readonly deferred: readonly Pick<UnpairedInputs, 'resolve'>[];
}

const SAME_NODES: NodeDiff = { diff: SAME_INPUTS, depth: 0, deferred: [] };
const UNKNOWN_NODES: NodeDiff = { diff: UNKNOWN_INPUTS, depth: 0, deferred: [] };
/** The caches are emptied when they pass this size. One comparison may add as much again, and is otherwise given up. */
const MAX_CACHED_ENTRIES = 1_000_000;
/**
 * Most entries serve one spawn only, so the caches are emptied much sooner, unless filling them again may be costly: they
 * may hold this many entries, or this many times what one comparison has added.
 */
const CHEAP_CACHE = { entries: 10_000, comparisons: 50 };
const MAX_BITS_PER_GROUP = 2048;
/** Callers walk a result by recursion, so a part that gets this deep is moved up to the top of each spawn's result. */
const MAX_DIFF_DEPTH = 256;

/** Compares the inputs of spawns as graphs, so that the work on the sets that spawns share is done once. */
export class InputSetDiffer implements SpawnDiffer {
  readonly #usage: DiffUsage = { entries: 0, searched: 0 };
  /** The maps are weak, so that they do not keep logs in memory. */
  #differs = new WeakMap<IndexedLog, WeakMap<IndexedLog, LogPairDiffer>>();
  #maxEntries = CHEAP_CACHE.entries;

  diff({ log: before, spawn: oldSpawn }: SpawnRef, { log: after, spawn: newSpawn }: SpawnRef): InputDiff {
    if (!(before instanceof IndexedLog && after instanceof IndexedLog)) return UNKNOWN_INPUTS;
    if (this.#usage.entries > this.#maxEntries) {
      this.#differs = new WeakMap();
      this.#usage.entries = 0;
    }
    const byAfter = this.#differs.get(before) ?? new WeakMap<IndexedLog, LogPairDiffer>();
    const differ = byAfter.get(after) ?? new LogPairDiffer({ before, after }, this.#usage);
    this.#differs.set(before, byAfter.set(after, differ));
    const { entries, searched } = this.#usage;
    const diff = differ.diff({ before: before.getInputSet(oldSpawn), after: after.getInputSet(newSpawn) });
    // Searches count against a limit for the whole explanation, so their results are worth keeping.
    const added = this.#usage.entries - entries;
    const wanted = this.#usage.searched > searched ? MAX_CACHED_ENTRIES : CHEAP_CACHE.comparisons * added;
    this.#maxEntries = Math.min(MAX_CACHED_ENTRIES, Math.max(this.#maxEntries, wanted));
    return diff;
  }
}

class LogPairDiffer {
  readonly #logs: LogPair;
  readonly #usage: DiffUsage;
  readonly #pairs = new Map<number, NodeDiff>();
  readonly #unpaired = new Map<string, NodeDiff>();

  constructor(logs: LogPair, usage: DiffUsage) {
    this.#logs = logs;
    this.#usage = usage;
  }

  diff(roots: Record<DiffSide, number>): InputDiff {
    const { before, after } = this.#logs;
    if (before.hashes.contents[roots.before] === after.hashes.contents[roots.after]) return SAME_INPUTS;
    const { diff, deferred } = this.#diffNodes(roots.before, roots.after);
    if (deferred.length === 0) return diff;
    const isFull = (): boolean => this.#usage.entries > 2 * MAX_CACHED_ENTRIES;
    return joinDiffs([], [diff, ...deferred.map((part) => (isFull() ? UNKNOWN_INPUTS : part.resolve(roots)))]);
  }

  /** Keeps its own stack, because sets may be nested thousands deep. */
  #diffNodes(oldRoot: number, newRoot: number): NodeDiff {
    const stack: { before: number; after: number; pairing?: MemberPairing }[] = [{ before: oldRoot, after: newRoot }];
    for (let top = stack.at(-1); top; top = stack.at(-1)) {
      if (this.#usage.entries > 2 * MAX_CACHED_ENTRIES) return UNKNOWN_NODES;
      const key = this.#getKey(top.before, top.after);
      if (top.pairing) {
        const result = this.#combine(top.before, top.after, top.pairing);
        this.#pairs.set(key, result);
        this.#usage.entries++;
        stack.pop();
      } else if (this.#pairs.has(key)) stack.pop();
      else {
        top.pairing = pairMembers(this.#logs.before, top.before, this.#logs.after, top.after);
        for (const [before, after] of top.pairing.pairs) stack.push({ before, after });
      }
    }
    return this.#pairs.get(this.#getKey(oldRoot, newRoot)) as NodeDiff;
  }

  #getKey(before: number, after: number): number {
    return before * this.#logs.after.hashes.contents.length + after;
  }

  /** Compares two nodes whose paired members have been compared. */
  #combine(before: number, after: number, { pairs, removed, added }: MemberPairing): NodeDiff {
    const parts = pairs.map((pair) => this.#pairs.get(this.#getKey(pair[0], pair[1])) as NodeDiff);
    const oldIndex = this.#logs.before.index;
    const newIndex = this.#logs.after.index;
    let changed: ActionDifference | undefined;
    if (oldIndex.isLeaf(before) && newIndex.isLeaf(after) && oldIndex.getPath(before) === newIndex.getPath(after)) {
      changed = describeChanged(this.#logs, before, after);
    } else {
      if (oldIndex.isLeaf(before)) parts.push(this.#classifyLeaves('before', [before]));
      if (newIndex.isLeaf(after)) parts.push(this.#classifyLeaves('after', [after]));
    }
    if (removed.length > 0) this.#addUnpaired(parts, 'before', removed);
    if (added.length > 0) this.#addUnpaired(parts, 'after', added);
    if (!changed && parts.every((part) => part === parts[0])) return parts[0] ?? SAME_NODES;
    return this.#join(changed ? [changed] : [], parts);
  }

  #join(differences: readonly ActionDifference[], parts: readonly NodeDiff[]): NodeDiff {
    const diff = joinDiffs(
      differences,
      parts.map((part) => part.diff),
    );
    const depth = parts.reduce((deepest, part) => Math.max(deepest, part.depth + Number(part.diff !== diff)), 0);
    const lists = [...new Set(parts.map(({ deferred }) => deferred))].filter(({ length }) => length > 0);
    if (depth >= MAX_DIFF_DEPTH) return { ...SAME_NODES, deferred: this.#unite([...lists, [{ resolve: () => diff }]]) };
    return { diff, depth, deferred: this.#unite(lists) };
  }

  /** Returns one of the lists if it has all that the others do, so that many nodes can share it. */
  #unite(lists: readonly NodeDiff['deferred'][]): NodeDiff['deferred'] {
    if (lists.length <= 1) return lists[0] ?? SAME_NODES.deferred;
    const all = new Set(lists.flat());
    const whole = lists.find(({ length }) => length === all.size);
    // A reference in a list takes about an eighth of the memory of a cache's entry.
    if (!whole) this.#usage.entries += all.size >> 3;
    return whole ?? [...all];
  }

  /** Each set is handled by itself, since other nodes are likely to have gained or lost the same one. */
  #addUnpaired(parts: NodeDiff[], side: DiffSide, nodes: readonly number[]): void {
    const { index } = this.#logs[side];
    const sets = nodes.filter((node) => index.hasMembers(node)).map((node) => [node]);
    for (const group of [...sets, nodes.filter((node) => !index.hasMembers(node))]) {
      if (group.length === 0) continue;
      const key = `${side} ${group.join()}`;
      let part = this.#unpaired.get(key);
      if (!part) {
        const isSpent = this.#usage.searched > MAX_SEARCHED_NODES || this.#usage.entries > 2 * MAX_CACHED_ENTRIES;
        const leaves = isSpent
          ? []
          : group.flatMap((node) => [...index.walk(node)]).filter((node) => index.isLeaf(node));
        part = isSpent ? UNKNOWN_NODES : this.#classifyLeaves(side, leaves);
        this.#unpaired.set(key, part);
        this.#usage.entries++;
      }
      parts.push(part);
    }
  }

  /** A file that is nowhere in the other log needs no search: it is a difference for any spawn. */
  #classifyLeaves(side: DiffSide, leaves: readonly number[]): NodeDiff {
    const other = side === 'after' ? this.#logs.before : this.#logs.after;
    const differences: ActionDifference[] = [];
    const unpaired: UnpairedInputs[] = [];
    for (const leaf of leaves) {
      const others = other.findLeaves(this.#logs[side].index.getPath(leaf));
      if (others.length === 0) {
        differences.push(describeUnpaired(this.#logs, side, leaf));
        continue;
      }
      if ((unpaired.at(-1)?.size ?? MAX_BITS_PER_GROUP) >= MAX_BITS_PER_GROUP) {
        unpaired.push(new UnpairedInputs(this.#logs, side, this.#usage));
      }
      unpaired.at(-1)?.add(leaf, others);
    }
    // A difference, with its strings, takes the memory of about three entries.
    this.#usage.entries += 3 * differences.length;
    this.#usage.searched += 10 * leaves.length;
    return { diff: joinDiffs(differences, []), depth: 0, deferred: unpaired };
  }
}

/** A lone part is returned as it is, which keeps the graph shallow and lets the spawns above it share one object. */
function joinDiffs(differences: readonly ActionDifference[], parts: readonly InputDiff[]): InputDiff {
  const nested = [...new Set(parts)].filter((part) => part.differences.length + part.nested.length > 0);
  const isComplete = parts.every((part) => part.isComplete);
  if (differences.length === 0 && nested.length === 0) return isComplete ? SAME_INPUTS : UNKNOWN_INPUTS;
  const [first] = nested;
  if (differences.length === 0 && nested.length === 1 && first?.isComplete === isComplete) return first;
  return { differences, nested, isComplete };
}
