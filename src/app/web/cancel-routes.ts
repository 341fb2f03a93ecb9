import { createInstanceFilter } from '../../builds/build-queries.ts';
import type { SchedulerDeps } from '../../execution/scheduler/deps.ts';
import { toOperationOwner, toRequesterText } from '../../execution/scheduler/requester.ts';
import type { OperationScope, WaitingCount } from '../../execution/scheduler/store/cancellation.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import { defineApiRoute, getStringParam, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { WebDeps } from './deps.ts';
import type { WaitingView } from './views.ts';

/** `request` is the name under which an ACL file allows or denies these routes. */
const CANCEL_ACCESS = { permission: 'execute', request: 'CancelOperation' } as const;

/** Creates the API routes that cancel a job's or a build's operations, under the rule of CancelOperation. */
export function createCancelRoutes({ builds, getInstance, schedulers, onCancel }: WebDeps): HttpRoute[] {
  const findBuildScope = async ({ pathParam, context }: HttpExchange): Promise<OperationScope> => {
    // `find` throws NOT_FOUND for a build that the caller may not see.
    const { id } = await builds.find(pathParam, createInstanceFilter(context));
    return { column: 'invocation_id', value: toRequesterText(id) };
  };
  return [
    defineApiRoute('POST /jobs/cancel', CANCEL_ACCESS, async (exchange) => {
      const instance = parseInstanceName(getStringParam(exchange, 'instance'), 'instance');
      exchange.context.authorizeInstance(() => instance);
      const id = getStringParam(exchange, 'operation');
      const { scheduler } = getInstance(instance);
      const [operation] = (await scheduler?.store.loadOperations([id])) ?? [];
      if (!scheduler || operation?.instance !== instance) {
        throw new KilnError(Code.NOT_FOUND, `the instance ${quote(instance)} has no operation ${quote(id)}`);
      }
      const { context } = exchange;
      const isOwn = context.isOwnerOf(operation);
      if (mayCancel(isOwn ? 'execute' : 'write-shared', instance, context)) await onCancel(operation, context.caller);
      return cancelPermitted([scheduler], { column: 'job_id', value: operation.job_id }, context);
    }),

    defineApiRoute('GET /builds/:id/waiting', READ_ACCESS, async (exchange) =>
      describeWaiting(schedulers, await findBuildScope(exchange), exchange.context),
    ),

    defineApiRoute('POST /builds/:id/cancel', CANCEL_ACCESS, async (exchange) =>
      cancelPermitted(schedulers, await findBuildScope(exchange), exchange.context),
    ),
  ];
}

/** Says how many operations that the caller may see are waiting in the scope, and how many it may cancel. */
export async function describeWaiting(
  schedulers: readonly SchedulerDeps[],
  scope: OperationScope,
  context: RequestContext,
): Promise<WaitingView> {
  const owner = toOperationOwner(context);
  const isReadable = createInstanceFilter(context);
  const counts = (
    await Promise.all(schedulers.map(({ store, scans }) => scans.run(() => store.countWaiting(scope, owner))))
  )
    .flat()
    .filter(({ instance }) => isReadable(instance));
  return {
    requests: counts.reduce((sum, { total }) => sum + total, 0),
    cancellable: counts.reduce((sum, count) => sum + countCancellable(count, context), 0),
  };
}

/** A caller may cancel its own operations with the role `execute`, and anyone's with the permission `write-shared`. */
export function countCancellable({ instance, total, own }: WaitingCount, context: RequestContext): number {
  if (mayCancel('write-shared', instance, context)) return total;
  return mayCancel('execute', instance, context) ? own : 0;
}

/** Cancels the operations that the caller may cancel, and returns the counts from just before. */
async function cancelPermitted(
  schedulers: readonly SchedulerDeps[],
  scope: OperationScope,
  context: RequestContext,
): Promise<WaitingView> {
  const waiting = await describeWaiting(schedulers, scope, context);
  if (waiting.requests > 0 && waiting.cancellable === 0) {
    throw new KilnError(
      Code.PERMISSION_DENIED,
      "cancelling another caller's action requires the role write, with no cache scope",
    );
  }
  const own = toOperationOwner(context);
  for (const scheduler of schedulers) {
    for (const { instance } of await scheduler.store.countWaiting(scope, own)) {
      if (!mayCancel('execute', instance, context)) continue;
      const owner = mayCancel('write-shared', instance, context) ? undefined : own;
      await scheduler.store.cancelWaiting(scope, { instance, owner });
    }
  }
  return waiting;
}

function mayCancel(permission: 'execute' | 'write-shared', instance: string, context: RequestContext): boolean {
  return context.hasPermission(permission, CANCEL_ACCESS.request, instance);
}
