import { LRUCache } from 'lru-cache';
import { createPersistentTask } from '../../../lib/async/persistent-task.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import type { SessionStore } from './session-store.ts';

const MAX_REMEMBERED = 1000;

/**
 * Ends again the sessions whose end a failover of PostgreSQL has lost. Each process remembers the latest ends that it
 * was told of, and compares them with the database after every reconnection.
 */
export function restoreLostSessionEnds(store: SessionStore, log: Logger): Disposable {
  const remembered = new LRUCache<string, true>({ max: MAX_REMEMBERED });
  // A failure is an outage, which the database's connections log.
  const compare = createPersistentTask(async () => {
    for (const id of await store.filterUnended([...remembered.keys()])) {
      const [session] = await store.end(['id', id], 'this session was signed out, or an admin ended it');
      if (session) log.warn({ caller: session.caller }, 'a failover lost the end of a session, so it was ended again');
    }
  });
  const subscription = store.onEnd((id) => (id ? remembered.set(id, true) : compare.start()));
  return {
    [Symbol.dispose]() {
      compare[Symbol.dispose]();
      subscription[Symbol.dispose]();
    },
  };
}
