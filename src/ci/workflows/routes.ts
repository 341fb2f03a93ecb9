import { createInstanceFilter } from '../../builds/build-queries.ts';
import { mapSequentially } from '../../lib/async/batches.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { defineApiRoute, getStringParam, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { getVisibleRun } from '../runs/routes.ts';
import type { WorkflowsDeps } from './deps.ts';
import { mayStartWorkflow, rerunWorkflowAction } from './manual-runs.ts';
import { describeRepo, listWorkflowRuns, summarizeRepo } from './overview.ts';
import type { Repo } from './repos.ts';
import type { WorkflowRunRow } from './tables.ts';
import type { WorkflowTrigger } from './triggers.ts';
import type { RepoView, WorkflowRunDetail } from './views.ts';

/**
 * Returns the HTTP routes behind the web UI's pages of repositories and their CI runs. Whoever may see an instance's
 * builds sees its repositories.
 */
export function createWorkflowRoutes(deps: WorkflowsDeps): HttpRoute[] {
  const { db, repos, runs } = deps;
  const getRequestedRepo = (exchange: HttpExchange): Promise<Repo> =>
    repos.resolve(getStringParam(exchange, 'name'), createInstanceFilter(exchange.context));
  const getRequestedRun = async (exchange: HttpExchange): Promise<WorkflowRunRow> => {
    const { build } = await getVisibleRun(runs, exchange);
    const row = await db.query
      .selectFrom('kiln_workflow_runs')
      .selectAll()
      .where('id', '=', build.id)
      .executeTakeFirst();
    if (row) return row;
    throw new KilnError(Code.NOT_FOUND, `the run ${quote(build.id)} does not belong to a workflow`);
  };

  return [
    defineApiRoute('GET /repos', READ_ACCESS, async ({ context }): Promise<RepoView[]> => {
      const visible = (await repos.listAll()).filter(({ instance }) => createInstanceFilter(context)(instance));
      // `recent` is for the page of one repository, so it is left out here.
      return (await mapSequentially(visible, (repo) => summarizeRepo(deps, repo))).map(({ recent, ...view }) => view);
    }),

    defineApiRoute('GET /repo', READ_ACCESS, async (exchange) => describeRepo(deps, await getRequestedRepo(exchange))),

    defineApiRoute('GET /repo/runs', READ_ACCESS, async (exchange) =>
      listWorkflowRuns(deps, {
        repo: (await getRequestedRepo(exchange)).id,
        // A lane is a run's branch, or a label such as `tag v1` or `fork #7`.
        lane: getStringParam(exchange, 'branch'),
        after: getStringParam(exchange, 'after'),
      }),
    ),

    defineApiRoute('GET /runs/:id/workflow', READ_ACCESS, async (exchange): Promise<WorkflowRunDetail | null> => {
      const row = await getRequestedRun(exchange);
      const [repo] = await repos.findBy('id', row.repo);
      const [view] = (await listWorkflowRuns(deps, { repo: row.repo, id: row.id })).rows;
      if (!view) return null;
      // `cause` is the run's trigger, as JSON.
      const isFork = (JSON.parse(row.cause) as WorkflowTrigger).pull?.isFork ?? false;
      const mayRunAgain = repo !== undefined && mayStartWorkflow(exchange.context, repo);
      return { ...view, repo: repo?.name, isFork, mayRunAgain };
    }),

    defineApiRoute('POST /runs/:id/again', { permission: 'write', request: 'Execute' }, async (exchange) => ({
      id: await rerunWorkflowAction(deps, await getRequestedRun(exchange), exchange),
    })),
  ];
}
