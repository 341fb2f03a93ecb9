import { sql } from 'kysely';
import { UNSYNCED } from '../../builds/tables.ts';
import { inTurn } from '../../lib/async/batches.ts';
import { periodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { systemClock } from '../../lib/clock.ts';
import { messageOf } from '../../lib/errors.ts';
import { DAY, MINUTE, SECOND } from '../../lib/units.ts';
import { doChores } from './chores.ts';
import { followRuns, queueRuns } from './following.ts';
import type { WorkflowsGround } from './ground.ts';
import { actOnEvents, noteEvents } from './inbox.ts';
import { pollRepos } from './polling.ts';
import { fireSchedules } from './schedules.ts';
import { deliverStatuses } from './statuses.ts';
import { NEVER } from './tables.ts';

/** Far longer than GitHub offers to deliver a webhook again. A status that could not be posted in that time is dropped. */
const RETENTION = 30 * DAY;

/** One server's share of the work of workflows. Start it once the server knows its own address. */
export function workOnWorkflows(ground: WorkflowsGround): AsyncDisposable {
  const { clock, log } = ground;
  const teardown = new Teardown();
  teardown.use(doChores(ground, deliverStatuses(ground)));
  teardown.use(doChores(ground, queueRuns(ground)));
  teardown.use(doChores(ground, actOnEvents(ground)));
  teardown.use(doChores(ground, pollRepos(ground)));
  teardown.use(
    doChores(
      ground,
      fireSchedules(ground, (tx, repo, key, trigger) => noteEvents(ground, tx, repo, [[key, trigger]])),
    ),
  );
  const onError = (error: unknown): void => log.error(`cannot keep up with workflows: ${messageOf(error)}`);
  teardown.use(periodically(() => followRuns(ground), { clock: systemClock, intervalMs: SECOND, onError }));
  teardown.use(periodically(() => expire(ground), { clock, intervalMs: 10 * MINUTE, onError }));
  return teardown;
}

export function countBacklog({ db }: WorkflowsGround): Promise<[{ kind: string }, number][]> {
  const tables = [
    ['events', 'kiln_repo_events'],
    ['statuses', 'kiln_statuses'],
  ] as const;
  return inTurn(tables, async ([kind, table]) => {
    const waiting = db.query.selectFrom(table).select(sql<number>`count(*)`.as('count')).where('due_at', '<', NEVER);
    return [{ kind }, Number((await waiting.executeTakeFirstOrThrow()).count)];
  });
}

function expire({ db, clock }: WorkflowsGround): Promise<void> {
  const before = clock.now() - RETENTION;
  return db.transaction(async ({ query }) => {
    await query.deleteFrom('kiln_repo_events').where('created_at', '<', before).execute();
    await query.deleteFrom('kiln_approvals').where('created_at', '<', before).execute();
    await query.deleteFrom('kiln_statuses').where('changed_at', '<', before).execute();
    const isGone = sql<boolean>`not exists (select 1 from kiln_runs where build = kiln_workflow_runs.id)`;
    await query.deleteFrom('kiln_workflow_runs').where('stage', '=', 'over').where(isGone).execute();
  }, UNSYNCED);
}
