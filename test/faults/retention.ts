/*
 * The rules by which a site may lose a write. Each is given what the client knows of it: the server stored it after
 * `writtenFrom`, and last used it between `usedFrom` and `usedUntil`.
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

/** Anything may go, but never before a value that had been unused for longer. A crash may forget a use, but no write. */
export function keepsLatest() {
  let latestLost = 0;
  return {
    hasLost: () => latestLost > 0,
    excuseLoss({ writtenFrom }) {
      latestLost = Math.max(latestLost, writtenFrom);
      return 'evicted as least recently used';
    },
    beginRead({ usedUntil }) {
      const lead = latestLost - usedUntil;
      return () => lead > 0 && `outlived a value that was written ${lead} ms after its last use`;
    },
  };
}
