import { sightOf } from '../../builds/catalog.ts';
import { inTurn } from '../../lib/async/batches.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { api, READING, textIn } from '../../transport/http/api.ts';
import type { Exchange, Route } from '../../transport/http/route.ts';
import { visibleRun } from '../runs/routes.ts';
import type { WorkflowsGround } from './ground.ts';
import { mayStart, runAgain } from './manual.ts';
import { describeRepo, pageOfRuns, summarize } from './overview.ts';
import type { Repo } from './repos.ts';
import type { WorkflowRunRow } from './tables.ts';
import type { Trigger } from './triggers.ts';
import type { RepoView, WorkflowRunDetail } from './views.ts';

/** What the pages of repositories ask for. Whoever sees an instance's builds sees its repositories. */
export function workflowRoutes(ground: WorkflowsGround): Route[] {
  const { db, repos, runs } = ground;
  const repoIn = (exchange: Exchange): Promise<Repo> => repos.find(textIn(exchange, 'name'), sightOf(exchange.visit));
  const runIn = async (exchange: Exchange): Promise<WorkflowRunRow> => {
    const { build } = await visibleRun(runs, exchange);
    const row = await db.query
      .selectFrom('kiln_workflow_runs')
      .selectAll()
      .where('id', '=', build.id)
      .executeTakeFirst();
    if (row) return row;
    throw new KilnError(Code.NOT_FOUND, `the run ${quote(build.id)} is not a workflow's`);
  };

  return [
    api('GET /repos', READING, async ({ visit }): Promise<RepoView[]> => {
      const visible = (await repos.all()).filter(({ instance }) => sightOf(visit)(instance));
      return (await inTurn(visible, (repo) => summarize(ground, repo))).map(({ recent, ...view }) => view);
    }),

    api('GET /repo', READING, async (exchange) => describeRepo(ground, await repoIn(exchange))),

    api('GET /repo/runs', READING, async (exchange) =>
      pageOfRuns(ground, {
        repo: (await repoIn(exchange)).id,
        lane: textIn(exchange, 'branch'),
        after: textIn(exchange, 'after'),
      }),
    ),

    api('GET /runs/:id/workflow', READING, async (exchange): Promise<WorkflowRunDetail | null> => {
      const row = await runIn(exchange);
      const [[repo], [view]] = [
        await repos.where('id', row.repo),
        (await pageOfRuns(ground, { repo: row.repo, id: row.id })).rows,
      ];
      const isFork = (JSON.parse(row.cause) as Trigger).pull?.isFork ?? false;
      return view
        ? { ...view, repo: repo?.name, isFork, mayRunAgain: repo !== undefined && mayStart(exchange.visit, repo) }
        : null;
    }),

    api('POST /runs/:id/again', { needs: 'write', request: 'Execute' }, async (exchange) => ({
      id: await runAgain(ground, await runIn(exchange), exchange),
    })),
  ];
}
