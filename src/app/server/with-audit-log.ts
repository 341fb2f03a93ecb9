import { Code, KilnError } from '../../lib/errors.ts';
import type { AdmissionControl, RequestContext } from '../../transport/admission/request-context.ts';
import type { AuditLog } from '../../transport/auth/audit-log/audit-log.ts';
import type { AuditLogChannel } from '../../transport/auth/audit-log/views.ts';
import type { RpcService } from '../../transport/grpc/service.ts';
import { createApiHandler } from '../../transport/http/api.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { AUDITED_CALLS, type AuditedCall, formatMethodLabel } from './audited-calls.ts';
import { METHOD_RULES } from './rules.ts';

/* Puts the audit log around every method and route whose rule is `admin`, so that no handler has to remember it. */

export function auditService(service: RpcService, auditLog: AuditLog): RpcService {
  const methods = service.methods.map((method): RpcService['methods'][number] => {
    const rule = METHOD_RULES.get(method.descriptor)?.rule;
    const label = formatMethodLabel(method.descriptor);
    const audited = AUDITED_CALLS.get(label);
    if (rule === 'probe' || rule?.permission !== 'admin' || audited === 'changes nothing') return method;
    if (!audited) return { ...method, handler: () => refuseUnlisted(label) };
    return {
      ...method,
      handler: (request, call) =>
        perform(auditLog, audited, { context: call.context, via: 'grpc', request }, async () =>
          method.handler(request, call),
        ),
    };
  });
  return { ...service, methods };
}

export function auditHttpRoute(route: HttpRoute, auditLog: AuditLog): HttpRoute {
  const { method, path, produceJson } = route;
  const rule = route.getRule('');
  const isAdminChange = rule !== 'probe' && rule?.permission === 'admin' && method !== 'GET' && method !== 'HEAD';
  const label = `${method} ${path}`;
  const audited = AUDITED_CALLS.get(label);
  if (!isAdminChange || audited === 'changes nothing') return route;
  if (!audited || !produceJson) return { ...route, handle: () => refuseUnlisted(label) };
  return {
    ...route,
    handle: createApiHandler((exchange) => {
      // A handler reads the first value of a repeated parameter, so that one must win here too.
      const request = { id: exchange.pathParam, ...Object.fromEntries([...exchange.query].reverse()) };
      return perform(auditLog, audited, { context: exchange.context, via: 'http', request }, () =>
        produceJson(exchange),
      );
    }),
  };
}

/** Records that a known caller was refused an admin's action. The request is not read, so the entry has no target. */
export function createDenialRecorder(auditLog: AuditLog): AdmissionControl['onAdminDenied'] {
  return (label, context, identity, denial) => {
    const audited = AUDITED_CALLS.get(label);
    if (typeof audited !== 'object' || identity.name === '') return;
    const via = label.includes(' ') ? 'http' : 'grpc';
    void auditLog.record(context.describeActor(via, identity), { action: audited.action }, denial);
  };
}

function refuseUnlisted(label: string): never {
  const problem = `${label} is for admins and has no entry in AUDITED_CALLS, so nobody may call it`;
  throw new KilnError(Code.PERMISSION_DENIED, problem);
}

function perform(
  auditLog: AuditLog,
  { action, hidesError, describeRequest, describeResult }: AuditedCall,
  { context, via, request }: { context: RequestContext; via: AuditLogChannel; request: unknown },
  work: () => Promise<unknown>,
): Promise<unknown> {
  const event = { action, hidesError, ...describeRequest(request) };
  return auditLog.perform(context.describeActor(via), event, work, describeResult);
}
