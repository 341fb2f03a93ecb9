import { createInstanceFilter } from '../../builds/build-queries.ts';
import { mapSequentially } from '../../lib/async/batches.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { defineApiRoute, getStringParam, getStringParams, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { mayRerunAsCaller, rerunAsCaller } from '../runs/rerun.ts';
import { describeResumption } from '../runs/resume-flags.ts';
import { getVisibleRun } from '../runs/routes.ts';
import type { RunOptions } from '../runs/views.ts';
import type { WorkflowsDeps } from './deps.ts';
import { listStartableActions, mayStartWorkflow, rerunWorkflowAction, startWorkflowByHand } from './manual-runs.ts';
import { describeRepo, summarizeRepo } from './overview.ts';
import type { Repo } from './repos.ts';
import { listWorkflowRuns, loadWorkflowRuns } from './run-listings.ts';
import type { WorkflowRunRow } from './tables.ts';
import type { WorkflowTrigger } from './triggers.ts';
import type { RepoDetail, RepoView, StartedAction, WorkflowRunDetail } from './views.ts';

const START_ACCESS = { permission: 'write-shared', request: 'Execute' } as const;
const WORKFLOW_RESUMPTION = {
  refusal:
    "A workflow's snapshot may hold secrets, so it is encrypted, and only the runs of the same action resume it.",
};

/**
 * Returns the HTTP routes behind the web UI's pages of repositories and their CI runs. Whoever may see an instance's
 * builds sees its repositories.
 */
export function createWorkflowRoutes(deps: WorkflowsDeps): HttpRoute[] {
  const { db, repos, runs } = deps;
  const getRequestedRepo = (exchange: HttpExchange): Promise<Repo> =>
    repos.resolve(getStringParam(exchange, 'name'), createInstanceFilter(exchange.context));
  const findWorkflowRun = (id: string): Promise<WorkflowRunRow | undefined> =>
    db.query.selectFrom('kiln_workflow_runs').selectAll().where('id', '=', id).executeTakeFirst();
  const findStartableRepo = async ({ context }: HttpExchange, row: WorkflowRunRow): Promise<Repo | undefined> =>
    (await repos.findBy('id', row.repo)).find((repo) => mayStartWorkflow(context, repo));

  return [
    defineApiRoute('GET /repos', READ_ACCESS, async ({ context }): Promise<RepoView[]> => {
      const visible = (await repos.listAll()).filter(({ instance }) => createInstanceFilter(context)(instance));
      return mapSequentially(visible, (repo) => summarizeRepo(deps, repo));
    }),

    defineApiRoute('GET /repo', READ_ACCESS, async (exchange): Promise<RepoDetail> => {
      const repo = await getRequestedRepo(exchange);
      return { ...(await describeRepo(deps, repo)), mayStart: mayStartWorkflow(exchange.context, repo) };
    }),

    // This fetches from the git remote, so it is only for those who may start a workflow.
    defineApiRoute('GET /repo/workflow', START_ACCESS, async (exchange) => {
      const revision = getStringParams(exchange, ['branch', 'commit']);
      return listStartableActions(deps, await getRequestedRepo(exchange), revision, exchange);
    }),

    defineApiRoute('POST /repo/runs', START_ACCESS, async (exchange): Promise<StartedAction[]> => {
      const wanted = { ...getStringParams(exchange, ['branch', 'commit']), names: exchange.query.getAll('action') };
      return startWorkflowByHand(deps, await getRequestedRepo(exchange), wanted, exchange);
    }),

    defineApiRoute('GET /repo/runs', READ_ACCESS, async (exchange) =>
      listWorkflowRuns(deps, {
        repo: (await getRequestedRepo(exchange)).id,
        // A lane is a run's branch, or a label such as `tag v1` or `fork #7`.
        lane: getStringParam(exchange, 'branch'),
        after: getStringParam(exchange, 'after'),
      }),
    ),

    defineApiRoute('GET /runs/:id/workflow', READ_ACCESS, async (exchange): Promise<WorkflowRunDetail | null> => {
      const { build } = await getVisibleRun(runs, exchange);
      const row = await findWorkflowRun(build.id);
      if (!row) throw new KilnError(Code.NOT_FOUND, `the run ${quote(build.id)} does not belong to a workflow`);
      const [repo] = await repos.findBy('id', row.repo);
      const [view] = await loadWorkflowRuns(deps, [row.id]);
      if (!view) return null;
      // `cause` is the run's trigger, as JSON.
      const isFork = (JSON.parse(row.cause) as WorkflowTrigger).pull?.isFork ?? false;
      const mayRunAgain = repo !== undefined && mayStartWorkflow(exchange.context, repo);
      return { ...view, repo: repo?.name, isFork, mayRunAgain };
    }),

    defineApiRoute('GET /runs/:id/options', READ_ACCESS, async (exchange): Promise<RunOptions> => {
      const { context } = exchange;
      const visible = await getVisibleRun(runs, exchange);
      const row = await findWorkflowRun(visible.run.build);
      if (row) return { mayRunAgain: Boolean(await findStartableRepo(exchange, row)), resume: WORKFLOW_RESUMPTION };
      return {
        mayRunAgain: mayRerunAsCaller(runs, visible, context),
        resume: describeResumption(runs, visible.run, context),
      };
    }),

    // Both kinds of rerun check for themselves whether the caller needs more than the role `execute`.
    defineApiRoute('POST /runs/:id/again', { permission: 'execute', request: 'Execute' }, async (exchange) => {
      const visible = await getVisibleRun(runs, exchange);
      const row = await findWorkflowRun(visible.run.build);
      return {
        id: await (row ? rerunWorkflowAction(deps, row, exchange) : rerunAsCaller(runs, visible, exchange.context)),
      };
    }),
  ];
}
