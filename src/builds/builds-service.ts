import { Builds as BuildsService, ExplainRequestSchema } from '../protocol/proto/builds.ts';
import { createEncodedReplyCodec } from '../protocol/wire/codec.ts';
import { defineService, type RpcService, withCodec } from '../transport/grpc/service.ts';
import { readAuditReport } from './audit/audit-store.ts';
import { createInstanceFilter } from './build-queries.ts';
import type { Builds } from './builds.ts';
import type { Purges } from './purges/purges.ts';
import { listPurges } from './purges/queries.ts';

const PURGES_PER_PAGE = 1000;

/** Creates the gRPC service behind `kiln explain`, and `kiln purge`, which hides bad results from the action cache. */
export function createBuildsService(builds: Builds, purges: Purges, auditPercent: number): RpcService {
  return defineService(BuildsService, {
    // `against` is the id of a build to compare with, or empty.
    explain: withCodec(
      createEncodedReplyCodec(ExplainRequestSchema),
      ({ invocationId, against }, { context, signal }) =>
        builds.explain(invocationId, { against, format: 'protobuf', canSee: createInstanceFilter(context), signal }),
    ),

    async listCauses({ since, kind, repo, branch, user, limit }, { context, signal }) {
      const query = { since, kind, repo, branch, user, limit };
      const report = await builds.listCauses(query, { canSee: createInstanceFilter(context), signal });
      return { report: JSON.parse(JSON.stringify(report)) };
    },

    async getAuditReport(_, { context }) {
      const report = await readAuditReport(builds.deps, {
        percent: auditPercent,
        canSee: createInstanceFilter(context),
      });
      return { report: JSON.parse(JSON.stringify(report)) };
    },

    purge: (request, { context }) => purges.add(request, context.caller),

    undoPurge: (request, { context }) => purges.undo(request, context.caller),

    async listPurges({ search, state, pageToken: after }) {
      const { rows, next } = await listPurges(purges.deps, { search, state, after, limit: PURGES_PER_PAGE });
      return { purges: rows, nextPageToken: next };
    },
  });
}
