import type { StoredQuery } from './tables.ts';

const REASON = 'this session was ended because the server was restored from a backup';

/** Ends every session, since any of them may have been signed out after the backup. Returns their number. */
export async function endStaleSessions(query: StoredQuery, now: number): Promise<number> {
  const { numUpdatedRows } = await query
    .updateTable('kiln_user_sessions')
    .set({ end_reason: REASON, expires_at: now, wrapped_key: new Uint8Array(0) })
    .where('end_reason', 'is', null)
    .where('expires_at', '>', now)
    .executeTakeFirstOrThrow();
  await query.deleteFrom('kiln_sign_ins').execute();
  return Number(numUpdatedRows);
}
