import { findActionAudit, readAuditReport } from '../../builds/audit/audit-store.ts';
import { createInstanceFilter } from '../../builds/build-queries.ts';
import { formatDigest } from '../../protocol/digest.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { defineApiRoute, defineInstanceApiRoute, getStringParam, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { WebDeps } from './deps.ts';

/** Creates the API routes that report what the determinism audit found, in all and for one action. */
export function createAuditRoutes({ builds, auditPercent }: WebDeps): HttpRoute[] {
  return [
    defineApiRoute('GET /audit', READ_ACCESS, ({ context }) =>
      readAuditReport(builds.deps, { percent: auditPercent, canSee: createInstanceFilter(context) }),
    ),

    defineInstanceApiRoute('/audit/action', 'GetActionResult', async (exchange, instance) => {
      const action = formatDigest(parseDigestText(getStringParam(exchange, 'digest'), 'digest'));
      return (await findActionAudit(builds.deps, { instance, action })) ?? null;
    }),
  ];
}
