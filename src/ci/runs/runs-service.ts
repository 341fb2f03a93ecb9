import { childrenOf, sightOf } from '../../builds/catalog.ts';
import { jsonOf } from '../../builds/items.ts';
import type { FileSet } from '../../builds/targets.ts';
import { invalidArgument } from '../../lib/errors.ts';
import { Runs } from '../../protocol/proto/runs.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';
import type { RunsGround } from './ground.ts';
import { starterOf } from './starters.ts';
import { startRun } from './starting.ts';

const SETS_PER_PAGE = 500;
const OUTPUTS_PER_PAGE = 10_000;

export function runsService(ground: RunsGround): Service {
  const { builds } = ground;
  return defineService(Runs, {
    async startRun(spec, { visit }) {
      const { id, operation } = await startRun(ground, spec, starterOf(ground, visit, spec));
      const base = ground.resultsUrl();
      return { invocationId: id, operation, url: base && base + id };
    },

    /** Those of the run's last build. */
    async listOutputs({ invocationId, pageToken }, { visit }) {
      if (pageToken.includes('\0')) throw invalidArgument('page_token', 'it is not from an earlier page');
      const run = await builds.find(invocationId, sightOf(visit));
      const last = (await childrenOf(builds.archive, run, sightOf(visit))).at(-1);
      const rows = await builds.archive.db.query
        .selectFrom('kiln_build_items')
        .select(['name', 'data'])
        .where('build', '=', last?.id ?? '')
        .where('kind', '=', 'file-set')
        .where('owner', '=', '')
        .where('name', '>', pageToken)
        .orderBy('name')
        .limit(SETS_PER_PAGE)
        .execute();
      const page = { outputs: [] as { path: string; digest: string }[], nextPageToken: '', isCut: false };
      for (const [place, row] of rows.entries()) {
        const { files, isCut } = jsonOf<FileSet>(row);
        page.outputs.push(...files.flatMap(({ name: path, blob }) => (blob ? { path, digest: blob.digest } : [])));
        page.isCut ||= isCut;
        if (place === SETS_PER_PAGE - 1 || page.outputs.length >= OUTPUTS_PER_PAGE)
          return { ...page, nextPageToken: row.name };
      }
      return page;
    },
  });
}
