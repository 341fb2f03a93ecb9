import { createInstanceFilter } from '../../builds/build-queries.ts';
import type { BuildRow, RunRow } from '../../builds/tables.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { defineApiRoute, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { cancelRun, reconcileRun } from './completion.ts';
import { findRun, type RunsDeps } from './deps.ts';
import { describeRun } from './describe-run.ts';
import type { RunView } from './views.ts';

/**
 * Returns the HTTP routes behind a CI run's page in the web UI. Each run is also stored as a build with the same id.
 */
export function createRunRoutes(deps: RunsDeps): HttpRoute[] {
  return [
    defineApiRoute('GET /runs/:id', READ_ACCESS, async (exchange): Promise<RunView> => {
      const { run, build } = await getVisibleRun(deps, exchange);
      return {
        ...(await describeRun(deps, run, build)),
        mayCancel: !build.outcome && mayCancel(exchange, run, build),
      };
    }),

    // `request` is the name under which an ACL file allows or denies this route.
    defineApiRoute('POST /runs/:id/cancel', { permission: 'execute', request: 'CancelOperation' }, async (exchange) => {
      const { run, build } = await getVisibleRun(deps, exchange);
      if (!mayCancel(exchange, run, build))
        throw new KilnError(
          Code.PERMISSION_DENIED,
          "cancelling another caller's run requires the role write, with no cache scope",
        );
      await cancelRun(deps, run, { reason: 'requested', caller: exchange.context.caller });
      return {};
    }),
  ];
}

/**
 * Returns the run in the request's path, after ending it if its job in the scheduler has finished. Throws NOT_FOUND if
 * the caller may not see it.
 */
export async function getVisibleRun(
  deps: RunsDeps,
  { pathParam, context }: HttpExchange,
): Promise<{ run: RunRow; build: BuildRow }> {
  const canSee = createInstanceFilter(context);
  // This is the access check: `find` throws NOT_FOUND for a build that the caller may not see.
  const { id } = await deps.builds.find(pathParam, canSee);
  const run = await findRun(deps, id);
  if (!run) throw new KilnError(Code.NOT_FOUND, `the build ${quote(id)} is not a run`);
  await reconcileRun(deps, run);
  return { run, build: await deps.builds.find(id, canSee) };
}

function mayCancel({ context }: HttpExchange, { instance }: RunRow, build: BuildRow): boolean {
  return context.hasPermission(context.isOwnerOf(build) ? 'execute' : 'write-shared', 'CancelOperation', instance);
}
