import { hash } from 'node:crypto';
import { storable } from '../../builds/tables.ts';
import { Code, KilnError, messageOf } from '../../lib/errors.ts';
import { HOUR, SECOND } from '../../lib/units.ts';
import { serves } from '../runs/ground.ts';
import { announce, type Chore, newChore } from './chores.ts';
import { carryOut, plan } from './dispatch.ts';
import type { WorkflowsGround } from './ground.ts';
import { type Repo, repoPath } from './repos.ts';
import { setStatus } from './statuses.ts';
import { type EventRow, NEVER, type Tx } from './tables.ts';
import type { Trigger } from './triggers.ts';
import { TryLater } from './try-later.ts';

/* Whatever happens in a repository is stored first, and acted on from there. */

const MAX_WAITING = 10_000;
/** For a remote that is out of reach. Time in which no server ran does not use up the tries. */
const PATIENCE = { ms: HOUR, failures: 15 };

/** Stores those that are new, and returns how many were. A key names an event within its repository. */
export async function noteEvents(
  { clock }: WorkflowsGround,
  tx: Tx,
  repo: Pick<Repo, 'id'>,
  events: readonly (readonly [key: string, trigger: Trigger])[],
): Promise<number> {
  if (events.length === 0) return 0;
  const waiting = tx.query.selectFrom('kiln_repo_events').select('id').where('due_at', '<', NEVER);
  if (await waiting.limit(1).offset(MAX_WAITING).executeTakeFirst())
    throw new KilnError(Code.RESOURCE_EXHAUSTED, `${MAX_WAITING} events are waiting`);
  const now = clock.now();
  const rows = events.map(
    ([key, trigger]): EventRow => ({
      ...newChore(hash('sha256', `${repo.id} ${key}`), repo.id, now),
      created_at: now,
      cause: JSON.stringify(trigger),
      note: '',
    }),
  );
  const inserted = await tx.query
    .insertInto('kiln_repo_events')
    .values(rows)
    .onConflict((conflict) => conflict.doNothing())
    .executeTakeFirst();
  announce(tx, 'kiln_repo_events');
  return Number(inserted.numInsertedOrUpdatedRows);
}

export function actOnEvents(ground: WorkflowsGround): Chore<'kiln_repo_events'> {
  const { db, repos, clock } = ground;
  /** An event's runs are recorded in the transaction that closes it, so there are never two sets of them. */
  const close = ({ id }: EventRow, act: (tx: Tx) => Promise<string>): Promise<void> =>
    db.transaction(async (tx) => {
      const open = tx.query
        .selectFrom('kiln_repo_events')
        .select('id')
        .where('id', '=', id)
        .where('due_at', '<', NEVER);
      if (!(await tx.lock(open).executeTakeFirst())) return;
      const note = storable(await act(tx));
      await tx.query.updateTable('kiln_repo_events').set({ due_at: NEVER, note }).where('id', '=', id).execute();
    });

  return {
    table: 'kiln_repo_events',
    what: 'act on an event of a repository',
    async perform(event, signal) {
      const [[repo], trigger] = [await repos.where('id', event.repo), JSON.parse(event.cause) as Trigger];
      if (!repo) return close(event, async () => 'its repository has been removed');
      if (!serves(ground.runs, repo.instance))
        throw new TryLater('another server has its instance', clock.now() + SECOND);
      try {
        const planned = await plan(ground, repo, trigger, { signal });
        await close(event, async (tx) => (await carryOut(ground, tx, planned)).note);
      } catch (error) {
        const isSpent = event.failures >= PATIENCE.failures && clock.now() - event.created_at > PATIENCE.ms;
        if (!isSpent || error instanceof TryLater) throw error;
        const description = `Gave up: ${messageOf(error)}`;
        const status = { commit_id: trigger.commit, context: 'Kiln', rank: 0, description, path: repoPath(repo) };
        await close(event, async (tx) => {
          if (trigger.commit) await setStatus(ground, tx, repo, { ...status, state: 'error' });
          return description;
        });
      }
    },
  };
}
