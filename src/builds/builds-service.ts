import { Builds as BuildsService } from '../protocol/proto/builds.ts';
import { defineService, type Service } from '../transport/grpc/service.ts';
import type { Builds } from './builds.ts';
import { sightOf } from './catalog.ts';
import type { Purges } from './purges.ts';

export function buildsService(builds: Builds, purges: Purges): Service {
  return defineService(BuildsService, {
    async explain({ invocationId, against }, { visit, signal }) {
      const explanation = await builds.explain(invocationId, { against, sees: sightOf(visit), signal });
      return { explanation: JSON.parse(JSON.stringify(explanation)) };
    },

    purge: (request, { visit }) => purges.add(request, visit.caller),

    listPurges: async () => ({ purges: await purges.list(1000) }),
  });
}
