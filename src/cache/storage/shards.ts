import murmurhash from 'murmurhash';

export interface NamedShard<T> {
  readonly name: string;
  readonly target: T;
}

/** Rendezvous hashing, with BuildGrid's scores, so that its shards stay good. A new shard takes keys only for itself. */
export function chooseShard<T>(shards: readonly NamedShard<T>[], key: string): T {
  const scored = shards.map(({ name, target }) => ({ target, score: murmurhash.v3(`${name}\t${key}`) }));
  return scored.reduce((best, other) => (other.score < best.score ? other : best)).target;
}
