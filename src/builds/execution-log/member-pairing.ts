import type { IndexedLog } from './indexed-log.ts';

export interface MemberPairing {
  /** The members that correspond but are not equal. */
  readonly pairs: [before: number, after: number][];
  readonly removed: number[];
  readonly added: number[];
}

/**
 * Matches the members of two nodes with each other. A poor match only costs time, never a wrong result, since whatever
 * is left without a partner is then looked for among all the inputs of the other spawn.
 */
export function pairMembers(oldLog: IndexedLog, oldNode: number, newLog: IndexedLog, newNode: number): MemberPairing {
  const oldHashes = oldLog.hashes;
  const newHashes = newLog.hashes;
  const pairs: MemberPairing['pairs'] = [];
  const addPair = (before: number, after: number): void => {
    if (oldHashes.contents[before] !== newHashes.contents[after]) pairs.push([before, after]);
  };
  const oldMembers = oldLog.index.listMembers(oldNode);
  const newMembers = newLog.index.listMembers(newNode);
  // Nearly always, both nodes have the same paths in the same order.
  let common = 0;
  for (; common < Math.min(oldMembers.length, newMembers.length); common++) {
    const before = oldMembers[common] as number;
    const after = newMembers[common] as number;
    if (oldHashes.paths[before] !== newHashes.paths[after]) break;
    addPair(before, after);
  }
  let removed = oldMembers.slice(common);
  let added = newMembers.slice(common);

  /** Pairs the remaining members that have the same key, in their order. An undefined key matches nothing. */
  const pairBy = (getKey: (log: IndexedLog, node: number) => number | undefined): void => {
    if (removed.length === 0 || added.length === 0) return;
    const waiting = new Map<number | undefined, number[]>();
    for (const node of removed.toReversed()) {
      const key = getKey(oldLog, node);
      if (!waiting.get(key)?.push(node)) waiting.set(key, [node]);
    }
    const paired = new Set<number>();
    added = added.filter((node) => {
      const key = getKey(newLog, node);
      const partner = key === undefined ? undefined : waiting.get(key)?.pop();
      if (partner === undefined) return true;
      paired.add(partner);
      addPair(partner, node);
      return false;
    });
    removed = removed.filter((node) => !paired.has(node));
  };
  pairBy(({ hashes }, node) => hashes.paths[node]);
  pairBy(({ hashes }, node) => hashes.labels[node]);
  pairBy(({ index }, node) => (index.hasMembers(node) ? index.getKind(node) : undefined));
  return { pairs, removed, added };
}
