import type { DispatchPlan } from './dispatch.ts';
import type { WorkflowsDb, WorkflowsTx } from './tables.ts';

/*
 * Brings a workflow file's warnings to its author, who may never run `kiln workflow lint`. The repository's page shows
 * those of the default branch, and an event that starts no run shows those of its commit. A run prints them itself.
 */

const MAX_WARNINGS_IN_NOTE = 3;

/** Stores the warnings of the plan's workflow file, if that is the one at the tip of the default branch. */
export async function storeFileWarnings(tx: WorkflowsTx, { repo, trigger, workflow }: DispatchPlan): Promise<void> {
  if (!workflow.isTip || trigger.pull || trigger.branch !== repo.default_branch) return;
  const changes = { warnings: JSON.stringify(workflow.warnings ?? []), seen_at: workflow.seenAt };
  await tx.query
    .insertInto('kiln_file_warnings')
    .values({ repo: repo.id, ...changes })
    .onConflict((conflict) =>
      conflict.column('repo').doUpdateSet(changes).where('kiln_file_warnings.seen_at', '<=', workflow.seenAt),
    )
    .execute();
}

/** Returns the warnings of the workflow file on a repository's default branch. */
export async function readFileWarnings({ query }: WorkflowsDb, repo: string): Promise<string[]> {
  const row = await query
    .selectFrom('kiln_file_warnings')
    .select('warnings')
    .where('repo', '=', repo)
    .executeTakeFirst();
  return JSON.parse(row?.warnings ?? '[]');
}

/** Adds the file's first warnings to the note of an event that started no run, since they may be the reason. */
export function addWarningsToNote(note: string, { trigger, workflow: { warnings = [] } }: DispatchPlan): string {
  if (trigger.kind === 'look') return note;
  const more = warnings.length > MAX_WARNINGS_IN_NOTE ? ['`kiln workflow lint` lists the other warnings'] : [];
  return [note, ...warnings.slice(0, MAX_WARNINGS_IN_NOTE), ...more].join('\n');
}
