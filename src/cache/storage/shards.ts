import murmurhash from 'murmurhash';

export interface NamedShard<T> {
  readonly name: string;
  readonly target: T;
}

/**
 * Picks a key's shard by rendezvous hashing, so adding a shard moves only the keys that the new shard wins. The scores
 * are the same as BuildGrid's, so data that it sharded is found.
 */
export function chooseShard<T>(shards: readonly NamedShard<T>[], key: string): T {
  const scored = shards.map(({ name, target }) => ({ target, score: murmurhash.v3(`${name}\t${key}`) }));
  return scored.reduce((best, other) => (other.score < best.score ? other : best)).target;
}
