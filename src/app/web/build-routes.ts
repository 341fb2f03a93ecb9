import { childrenOf, listBuilds, sightOf, viewOf } from '../../builds/catalog.ts';
import { readConsole } from '../../builds/console-log.ts';
import { readJson } from '../../builds/items.ts';
import { pageOf } from '../../builds/requests/page.ts';
import type { BuildRow } from '../../builds/tables.ts';
import { countTargets, describeTarget, listTargets } from '../../builds/targets.ts';
import { timelineOf } from '../../builds/timeline.ts';
import type { BuildDetail, Problem } from '../../builds/views.ts';
import { api, numberIn, READING, rangeIn, textIn } from '../../transport/http/api.ts';
import type { Exchange, Route } from '../../transport/http/route.ts';
import type { Site } from './site.ts';

const MAX_PROBLEMS = 20;

export function buildRoutes({ builds }: Site): Route[] {
  const { archive, logs } = builds;
  const ofBuild = (path: string, answer: (build: BuildRow, exchange: Exchange) => Promise<unknown>): Route =>
    api(`GET /builds/:id${path}`, READING, async (exchange) =>
      answer(await builds.find(exchange.rest, sightOf(exchange.visit)), exchange),
    );

  return [
    api('GET /builds', READING, (exchange) => {
      const [search, state, after] = [textIn(exchange, 'search'), textIn(exchange, 'state'), textIn(exchange, 'after')];
      return listBuilds(archive, { search, state, after }, sightOf(exchange.visit));
    }),

    ofBuild(
      '',
      async (build, { visit }): Promise<BuildDetail> => ({
        ...viewOf(build, archive.clock.now()),
        ...(await countTargets(archive, build.id)),
        problems: await readJson<Problem>(archive.db.query, { build: build.id, kind: 'problem' }, MAX_PROBLEMS),
        children: (await childrenOf(archive, build, sightOf(visit))).map((child) => viewOf(child, archive.clock.now())),
        consoleIsCut: build.console_bytes >= archive.limits.logSize,
      }),
    ),

    ofBuild('/log', (build, exchange) => {
      const range = rangeIn(exchange, build.console_bytes);
      return exchange.sendBytes(range.end - range.start, () => readConsole(archive, build.id, range), 'build.log');
    }),

    ofBuild('/targets', (build, exchange) => {
      const [search, after] = [textIn(exchange, 'search'), textIn(exchange, 'after')];
      return listTargets(archive, build.id, { search, after, onlyTests: textIn(exchange, 'tests') === 'true' });
    }),

    ofBuild('/target', (build, exchange) => describeTarget(archive, build.id, textIn(exchange, 'label'))),

    ofBuild('/requests', async (build, exchange) =>
      pageOf(await logs.tableOf(build), {
        filter: numberIn(exchange, 'filter') ?? 0,
        sort: numberIn(exchange, 'sort') ?? 1,
        descending: textIn(exchange, 'desc') === 'true',
        groupBy: numberIn(exchange, 'groupBy') ?? 2,
        search: textIn(exchange, 'search'),
        after: numberIn(exchange, 'after'),
      }),
    ),

    ofBuild('/timeline', async (build) => timelineOf(archive, build, await logs.tableOf(build))),

    ofBuild('/explain', ({ id }, exchange) =>
      builds.explain(id, {
        against: textIn(exchange, 'against'),
        sees: sightOf(exchange.visit),
        signal: exchange.signal,
      }),
    ),
  ];
}
