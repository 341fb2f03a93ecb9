import { hash } from 'node:crypto';
import { toStorableText } from '../../builds/tables.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { HOUR, SECOND } from '../../lib/units.ts';
import { servesInstance } from '../runs/deps.ts';
import { type BackgroundTask, createTaskRow, notifyTaskDue } from './background-tasks.ts';
import { GAVE_UP_CONTEXT, setCommitStatus } from './commit-statuses.ts';
import type { WorkflowsDeps } from './deps.ts';
import { applyDispatchPlan, planDispatch } from './dispatch.ts';
import { addWarningsToNote, storeFileWarnings } from './file-warnings.ts';
import { getRepoPagePath, type Repo } from './repos.ts';
import { RetryLaterError } from './retry-later-error.ts';
import { NEVER_DUE, type RepoEventRow, type WorkflowsTx } from './tables.ts';
import type { WorkflowTrigger } from './triggers.ts';

/*
 * The durable queue of repository events. Webhooks, polls and schedules add events, and a background task turns them
 * into CI runs. A processed event stays in the table, with `due_at` set to `NEVER_DUE`.
 */

const MAX_PENDING_EVENTS = 10_000;
const MAX_NOTE_LENGTH = 2000;
/** An event is given up only after both this long and this many failures, so downtime does not use up its retries. */
const GIVE_UP_AFTER = { ms: HOUR, failures: 15 };

/** Stores the events that are new, and returns their number. An event's key deduplicates it within its repository. */
export async function enqueueRepoEvents(
  { clock }: WorkflowsDeps,
  tx: WorkflowsTx,
  repo: Pick<Repo, 'id'>,
  events: readonly (readonly [key: string, trigger: WorkflowTrigger])[],
): Promise<number> {
  if (events.length === 0) return 0;
  const pending = tx.query.selectFrom('kiln_repo_events').select('id').where('due_at', '<', NEVER_DUE);
  if (await pending.limit(1).offset(MAX_PENDING_EVENTS).executeTakeFirst())
    throw new KilnError(
      Code.RESOURCE_EXHAUSTED,
      `the event queue is at its fixed limit of ${MAX_PENDING_EVENTS} events; try again later`,
    );
  const now = clock.now();
  const rows = events.map(
    ([key, trigger]): RepoEventRow => ({
      ...createTaskRow(hash('sha256', `${repo.id} ${key}`), repo.id, now),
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
  notifyTaskDue(tx, 'kiln_repo_events');
  return Number(inserted.numInsertedOrUpdatedRows);
}

/** Returns the task that turns each stored event into runs. */
export function createRepoEventTask(deps: WorkflowsDeps): BackgroundTask<'kiln_repo_events'> {
  const { db, repos, clock } = deps;
  /**
   * Runs `act` in the transaction that marks the event as done, so an event's runs are recorded exactly once. `act`
   * returns the note that the web UI shows for the event.
   */
  const completeEvent = ({ id, repo }: RepoEventRow, act: (tx: WorkflowsTx) => Promise<string>): Promise<void> =>
    db.transaction(async (tx) => {
      // Removing a repository locks it and then deletes its events. The opposite order here could deadlock with that.
      await tx.lockName(`repo ${repo}`);
      const pendingEvent = tx.query
        .selectFrom('kiln_repo_events')
        .select('id')
        .where('id', '=', id)
        .where('due_at', '<', NEVER_DUE);
      if (!(await tx.lock(pendingEvent).executeTakeFirst())) return;
      const note = toStorableText(await act(tx), MAX_NOTE_LENGTH);
      await tx.query.updateTable('kiln_repo_events').set({ due_at: NEVER_DUE, note }).where('id', '=', id).execute();
    });

  return {
    table: 'kiln_repo_events',
    description: 'process a repository event',
    async perform(event, signal) {
      const [repo] = await repos.findBy('id', event.repo);
      const trigger: WorkflowTrigger = JSON.parse(event.cause);
      if (!repo) return completeEvent(event, async () => 'the repository has been removed');
      if (!servesInstance(deps.runs, repo.instance))
        throw new RetryLaterError("this server does not serve the repository's instance", clock.now() + SECOND);
      try {
        // The plan says which of the workflow file's jobs the event triggers. Applying it records their runs.
        const dispatchPlan = { ...(await planDispatch(deps, repo, trigger, { signal })), receivedAt: event.created_at };
        await completeEvent(event, async (tx) => {
          const { started, note } = await applyDispatchPlan(deps, tx, dispatchPlan);
          await storeFileWarnings(tx, dispatchPlan);
          return started.length > 0 ? note : addWarningsToNote(note, dispatchPlan);
        });
      } catch (error) {
        const isOutOfRetries =
          event.failures >= GIVE_UP_AFTER.failures && clock.now() - event.created_at > GIVE_UP_AFTER.ms;
        if (!isOutOfRetries || error instanceof RetryLaterError) throw error;
        const description = `Gave up: ${errorMessage(error)}`;
        const status = {
          commit_id: trigger.commit,
          context: GAVE_UP_CONTEXT,
          // This is the lowest rank, so the status never replaces one that a run has set.
          rank: 0,
          description,
          path: getRepoPagePath(repo),
        };
        await completeEvent(event, async (tx) => {
          if (trigger.commit) await setCommitStatus(deps, tx, repo, { ...status, state: 'error' });
          return description;
        });
      }
    },
  };
}
