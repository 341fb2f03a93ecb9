/*
 * The rules by which a deployment may lose a write. Each is given what the client knows of it: the server stored it
 * after `writtenFrom`, and last used it between `usedFrom` and `usedUntil`.
 *
 * `excuseLoss` says why it may be gone, if it may. `beginRead` may return what to call if the read finds it, which says
 * what is wrong with that.
 */

export function keepsEverything() {
  return { excuseLoss() {}, beginRead() {} };
}

export function keepsFor(ms) {
  return {
    excuseLoss: ({ usedFrom }) => Date.now() - usedFrom >= ms && 'cleaned up once unused for long enough',
    beginRead() {},
  };
}

/**
 * Anything may go. Eviction takes the least recently used quarter in the order of the log, so a value may outlive newer
 * ones, but only for one pass over the store. A crash may forget a use, but no write.
 */
export function keepsLatest(storeSize) {
  const lost = [];
  return {
    hasLost: () => lost.length > 0,
    excuseLoss({ writtenFrom, size = 0 }) {
      if (writtenFrom > 0) lost.push({ writtenFrom, size });
      return 'evicted as least recently used';
    },
    beginRead({ usedUntil }) {
      const outlived = lost.reduce((sum, { writtenFrom, size }) => sum + (writtenFrom > usedUntil ? size : 0), 0);
      return () => outlived > storeSize && `outlived ${outlived} bytes that were written after its last use`;
    },
  };
}
