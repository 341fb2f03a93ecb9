import type { Explanation } from '../explain/views.ts';
import { type BuildRow, type BuildsDb, toStorableText, UNSYNCED } from '../tables.ts';
import type { BuildFacts } from '../views.ts';
import { computeCosts, MAX_COSTS_PER_BUILD } from './costs.ts';
import type { BuildCausesRow } from './migration.ts';

/** An estimate of the space that a row's numbers and its two index entries take. */
const ROW_OVERHEAD = 150;

/**
 * Stores what each cause cost a finished build, for the sums across builds. It replaces what was stored for an earlier
 * revision, and does nothing if a later one is stored or the build is being removed.
 */
export function recordCauses(
  db: BuildsDb,
  { id, revision, cache_scope }: Pick<BuildRow, 'id' | 'revision' | 'cache_scope'>,
  { causes, executionLog }: Pick<Explanation, 'causes' | 'executionLog'>,
): Promise<void> {
  // A scoped build's outputs are not trusted, so they cannot show the team that an action is nondeterministic.
  const costs = computeCosts(cache_scope ? causes.filter(({ kind }) => kind !== 'nondeterministic') : causes);
  return db.transaction(async ({ query, lock }) => {
    const build = await lock(query.selectFrom('kiln_builds').selectAll().where('id', '=', id)).executeTakeFirst();
    if (!build?.listed) return;
    const old = await query.selectFrom('kiln_build_causes').selectAll().where('build', '=', id).executeTakeFirst();
    if (old && old.revision > revision) return;
    const { repo = '' }: BuildFacts = JSON.parse(build.facts);
    const row: BuildCausesRow = {
      build: id,
      revision,
      at: build.created_at,
      instances: build.instances,
      repo: toStorableText(repo),
      branch: build.branch,
      author: build.author || build.caller,
      execution_log: executionLog,
      is_cut: costs.length > MAX_COSTS_PER_BUILD ? 1 : 0,
      costs: JSON.stringify(costs.slice(0, MAX_COSTS_PER_BUILD)),
    };
    await query
      .insertInto('kiln_build_causes')
      .values(row)
      .onConflict((conflict) => conflict.column('build').doUpdateSet(row))
      .execute();
    // The limit `kept-builds` counts `event_bytes`. Compaction would overwrite an addition to `request_bytes`.
    const bytes = build.event_bytes + measureCausesRow(row) - (old ? measureCausesRow(old) : 0);
    await query.updateTable('kiln_builds').set({ event_bytes: bytes }).where('id', '=', id).execute();
  }, UNSYNCED);
}

export function measureCausesRow({ build, instances, repo, branch, author, costs }: BuildCausesRow): number {
  return ROW_OVERHEAD + build.length + instances.length + repo.length + branch.length + author.length + costs.length;
}
