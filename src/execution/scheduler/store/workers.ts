import type { DrainView } from '../views.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';

/** A worker that is connected, drained or both. */
export interface WorkerRecord {
  readonly name: string;
  readonly isConnected: boolean;
  /** The properties that the worker offers, encoded by `encodeProperties`. */
  readonly properties: string;
  readonly slots: number;
  /** The number of jobs that are leased to the worker. */
  readonly busy: number;
  readonly drain: DrainView | undefined;
}

export const ABSENT_WORKER = { isConnected: false, properties: '[]', slots: 0, busy: 0, drain: undefined };

/** Starts a query of a pool's open sessions. Its column `busy` counts the jobs that are leased to each. */
export function selectOpenSessions(query: JobStoreTx['query'], pool: string) {
  return query
    .selectFrom('kiln_sessions')
    .select(({ selectFrom }) =>
      selectFrom('kiln_jobs')
        .select(({ fn }) => fn.countAll().as('count'))
        .whereRef('session_id', '=', 'kiln_sessions.id')
        .as('busy'),
    )
    .where('pool', '=', pool)
    .where('closed_reason', 'is', null);
}

/** Lists a pool's connected workers by name, and then the drained ones that are absent. `name` selects one worker. */
export async function listWorkers({ db: { query }, pool }: JobStoreDeps, name?: string): Promise<WorkerRecord[]> {
  // PostgreSQL rejects text that contains a NUL, and no worker has such a name.
  if (name?.includes('\0')) return [];
  const sessions = await selectOpenSessions(query, pool)
    .select(['bot_id', 'properties', 'capacity'])
    .$if(name !== undefined, (select) => select.where('bot_id', '=', name as string))
    .orderBy('bot_id')
    .execute();
  const rows = await query
    .selectFrom('kiln_drains')
    .selectAll()
    .where('pool', '=', pool)
    .$if(name !== undefined, (select) => select.where('bot_id', '=', name as string))
    .orderBy('drained_at', 'desc')
    .execute();
  const drains = new Map(rows.map((row) => [row.bot_id, { by: row.drained_by, at: row.drained_at }]));
  const connected = sessions.map(({ bot_id, properties, capacity, busy }) => ({
    name: bot_id,
    isConnected: true,
    properties,
    slots: capacity,
    busy: Number(busy),
    drain: drains.get(bot_id),
  }));
  for (const { bot_id } of sessions) drains.delete(bot_id);
  return [...connected, ...[...drains].map(([absent, drain]) => ({ ...ABSENT_WORKER, name: absent, drain }))];
}
