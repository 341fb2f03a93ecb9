import type { StoredQuery } from './tables.ts';

export interface KeyPrecautions {
  /** The names of the restored keys that were revoked again, because a replaced database says that they had been. */
  readonly revoked: string[];
  /** The names of the restored keys that work, and that no replaced database vouches for. They may have been revoked. */
  readonly unchecked: string[];
}

/**
 * Revokes the restored keys that were revoked after the backup, as far as the `replaced` databases can tell. If those
 * `mayBeOutdated`, a key that works in them may have been revoked all the same.
 */
export async function keepLaterRevocations(
  restored: StoredQuery,
  replaced: readonly StoredQuery[],
  { now, mayBeOutdated }: { now: number; mayBeOutdated: boolean },
): Promise<KeyPrecautions> {
  const revokedAt = new Map<string, number | null>();
  for (const query of replaced) {
    // A replaced database may be damaged anywhere.
    const keys = query.selectFrom('kiln_keys').select(['id', 'revoked_at']).execute();
    for (const { id, revoked_at } of await keys.catch(() => [])) revokedAt.set(id, revokedAt.get(id) ?? revoked_at);
  }
  const unrevoked = restored
    .selectFrom('kiln_keys')
    .select(['id', 'name', 'expires_at'])
    .where('revoked_at', 'is', null);
  const revoked: string[] = [];
  const unchecked: string[] = [];
  for (const { id, name, expires_at } of await unrevoked.orderBy('name').execute()) {
    const revoked_at = revokedAt.get(id);
    if (typeof revoked_at === 'number') {
      await restored.updateTable('kiln_keys').set({ revoked_at }).where('id', '=', id).execute();
      revoked.push(name);
    } else if ((revoked_at === undefined || mayBeOutdated) && (expires_at === null || expires_at > now)) {
      unchecked.push(name);
    }
  }
  return { revoked, unchecked };
}
