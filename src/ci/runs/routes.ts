import { sightOf } from '../../builds/catalog.ts';
import type { BuildRow, RunRow } from '../../builds/tables.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { api, READING } from '../../transport/http/api.ts';
import type { Exchange, Route } from '../../transport/http/route.ts';
import { cancelRun, settleRun } from './endings.ts';
import { findRun, type RunsGround } from './ground.ts';
import { describeRun } from './progress.ts';
import type { RunView } from './views.ts';

/** What the page of a run asks for. */
export function runRoutes(ground: RunsGround): Route[] {
  return [
    api('GET /runs/:id', READING, async (exchange): Promise<RunView> => {
      const { run, build } = await visibleRun(ground, exchange);
      return {
        ...(await describeRun(ground, run, build)),
        mayCancel: !build.outcome && mayCancel(exchange, run, build),
      };
    }),

    api('POST /runs/:id/cancel', { needs: 'execute', request: 'CancelOperation' }, async (exchange) => {
      const { run, build } = await visibleRun(ground, exchange);
      if (!mayCancel(exchange, run, build))
        throw new KilnError(Code.PERMISSION_DENIED, "the run is another caller's, and ending it takes the role write");
      await cancelRun(ground, run);
      return {};
    }),
  ];
}

export async function visibleRun(
  ground: RunsGround,
  { rest: id, visit }: Exchange,
): Promise<{ run: RunRow; build: BuildRow }> {
  const run = await findRun(ground, id);
  if (run) await settleRun(ground, run);
  const build = await ground.builds.find(id, sightOf(visit));
  if (!run) throw new KilnError(Code.NOT_FOUND, `the build ${quote(id)} is not a run`);
  return { run, build };
}

function mayCancel({ visit }: Exchange, { instance }: RunRow, { caller }: BuildRow): boolean {
  return visit.may(caller === visit.caller ? 'execute' : 'write', 'CancelOperation', instance);
}
