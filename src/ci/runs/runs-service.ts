import type { FileSet } from '../../builds/artifacts.ts';
import { createInstanceFilter, listChildBuilds } from '../../builds/build-queries.ts';
import { parseJsonItem } from '../../builds/items.ts';
import { invalidArgument } from '../../lib/errors.ts';
import { Runs } from '../../protocol/proto/runs.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import type { RunsDeps } from './deps.ts';
import { authorizeRunInitiator } from './initiators.ts';
import { adoptSnapshotRepo } from './resume-flags.ts';
import { startRun } from './start-run.ts';

const FILE_SETS_PER_PAGE = 500;
const OUTPUTS_PER_PAGE = 10_000;

/** Creates the service that `kiln remote` calls to start a CI run and to list its outputs. */
export function createRunsService(deps: RunsDeps): RpcService {
  const { builds } = deps;
  return defineService(Runs, {
    async startRun(spec, { context }) {
      // The initiator is the caller, with the role that the run gets. This throws if the caller may not start the run.
      const initiator = authorizeRunInitiator(deps, context, spec);
      const { id, operation } = await startRun(deps, await adoptSnapshotRepo(deps, spec, initiator.owner), initiator);
      // The base is empty if there is no web UI.
      const base = deps.resultsUrl();
      return { invocationId: id, operation, url: base && base + id };
    },

    /**
     * Lists the output files of the run's last Bazel build, from the `NamedSetOfFiles` events that it sent. The page
     * token is the name of the last file set listed. `isCut` says that the server did not keep all of the outputs.
     */
    async listOutputs({ invocationId, pageToken }, { context }) {
      if (pageToken.includes('\0')) throw invalidArgument('page_token', 'expected the token from an earlier page');
      // A run is recorded as a build, and the Bazel builds inside it are its children.
      const run = await builds.find(invocationId, createInstanceFilter(context));
      const lastBuild = (await listChildBuilds(builds.deps, run, createInstanceFilter(context))).at(-1);
      const rows = await builds.deps.db.query
        .selectFrom('kiln_build_items')
        .select(['name', 'data'])
        .where('build', '=', lastBuild?.id ?? '')
        .where('kind', '=', 'file-set')
        // Some kinds of item belong to an owner, such as a target. File sets have none.
        .where('owner', '=', '')
        .where('name', '>', pageToken)
        .orderBy('name')
        .limit(FILE_SETS_PER_PAGE)
        .execute();
      const page = { outputs: [] as { path: string; digest: string }[], nextPageToken: '', isCut: false };
      for (const [index, row] of rows.entries()) {
        const { files, isCut } = parseJsonItem<FileSet>(row);
        page.outputs.push(...files.flatMap(({ name: path, blob }) => (blob ? { path, digest: blob.digest } : [])));
        page.isCut ||= isCut;
        if (index === FILE_SETS_PER_PAGE - 1 || page.outputs.length >= OUTPUTS_PER_PAGE)
          return { ...page, nextPageToken: row.name };
      }
      return page;
    },
  });
}
