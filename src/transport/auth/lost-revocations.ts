import { createPersistentTask } from '../../lib/async/persistent-task.ts';
import type { Database } from '../../lib/db/database.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { type ApiKey, type KeyTables, REVOCATION_CHANNEL } from './api-keys.ts';

const MAX_REMEMBERED = 100;

/**
 * Revokes again the keys whose revocation a failover of PostgreSQL has lost. Each process remembers the latest
 * revocations, and compares them with the database at each notification, one of which follows every reconnection.
 */
export function restoreLostRevocations(db: Database<KeyTables>, log: Logger): Disposable {
  let remembered: Pick<ApiKey, 'id' | 'revoked_at'>[] = [];

  // A failure is an outage, which the database's connections log.
  const compare = createPersistentTask(async () => {
    const revoked = await db.query
      .selectFrom('kiln_keys')
      .select(['id', 'revoked_at'])
      .where('revoked_at', 'is not', null)
      .orderBy('revoked_at', 'desc')
      .limit(MAX_REMEMBERED)
      .execute();
    const ids = new Set(revoked.map(({ id }) => id));
    // A key that later revocations have pushed off the list is still revoked, so its update changes nothing.
    for (const { id, revoked_at } of remembered.filter(({ id }) => !ids.has(id))) {
      await db.transaction(async ({ query, notify, afterCommit }) => {
        const update = query.updateTable('kiln_keys').set({ revoked_at }).where('revoked_at', 'is', null);
        const key = await update.where('id', '=', id).returning('name').executeTakeFirst();
        if (!key) return;
        notify(REVOCATION_CHANNEL);
        afterCommit(() => log.warn({ key: key.name }, 'a failover lost the revocation of a key, so it was made again'));
      });
    }
    remembered = revoked;
  });

  const subscription = db.subscribe(REVOCATION_CHANNEL, compare.start);
  compare.start();
  return {
    [Symbol.dispose]() {
      compare[Symbol.dispose]();
      subscription[Symbol.dispose]();
    },
  };
}
