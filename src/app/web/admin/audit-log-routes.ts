import { invalidArgument, quote } from '../../../lib/errors.ts';
import { AUDIT_LOG_ACTIONS } from '../../../transport/auth/audit-log/actions.ts';
import type { AuditLogPageView } from '../../../transport/auth/audit-log/views.ts';
import { ADMIN_ACCESS, defineApiRoute, getStringParam, getStringParams } from '../../../transport/http/api.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';
import type { WebDeps } from '../deps.ts';

export function createAuditLogRoutes({ auditLog }: WebDeps): HttpRoute[] {
  return [
    defineApiRoute('GET /audit-log', ADMIN_ACCESS, async (exchange): Promise<AuditLogPageView> => {
      const page = await auditLog.search({
        ...getStringParams(exchange, ['search', 'actor', 'action', 'outcome', 'after']),
        from: getTimeParam(exchange, 'from'),
        to: getTimeParam(exchange, 'to'),
      });
      const { auditLogRetention = 0, auditLogEntries = 0 } = auditLog.limits ?? {};
      return { ...page, actions: AUDIT_LOG_ACTIONS, retentionMs: auditLogRetention, maxEntries: auditLogEntries };
    }),
  ];
}

function getTimeParam(exchange: HttpExchange, name: string): number | undefined {
  const text = getStringParam(exchange, name);
  if (text === '') return undefined;
  const time = /^\d{4}-\d\d-\d\d(T[\d:.]+(Z|[+-][\d:]+))?$/.test(text) ? Date.parse(text) : Number.NaN;
  if (Number.isNaN(time)) throw invalidArgument(name, `${quote(text)} is not a time such as 2027-01-31T09:00:00Z`);
  // The search takes 0 for no bound.
  return Math.max(1, time);
}
