import type { BazelServer } from '../../builds/bazelrc/lines.ts';
import { defineApiRoute, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { WebDeps } from './deps.ts';

/** Creates the route from which the web UI formats the lines for Bazel. */
export function createBazelSetupRoutes({ describeForBazel }: WebDeps): HttpRoute[] {
  return [
    defineApiRoute('GET /bazel', READ_ACCESS, async ({ context }): Promise<BazelServer> => describeForBazel(context)),
  ];
}
