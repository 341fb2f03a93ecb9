import { create, type DescMethodUnary, fromJsonString, type MessageInitShape, toJsonString } from '@bufbuild/protobuf';
import { createInstanceFilter } from '../../builds/build-queries.ts';
import { writeBlobs } from '../../cache/storage/blob-store.ts';
import { Code, errorMessage, invalidArgument, KilnError } from '../../lib/errors.ts';
import { MiB, parseDuration } from '../../lib/units.ts';
import { createBlob } from '../../protocol/blob.ts';
import { formatDigest } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import {
  ApiService,
  type ExecuteWorkflowRequest,
  type ExecuteWorkflowResponseSchema,
  type RunRequest,
  type RunResponseSchema,
  WaitCondition,
} from '../../protocol/proto/api.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import { RunSpecSchema } from '../../protocol/proto/runs.ts';
import type { AccessRule, RequestContext } from '../../transport/admission/request-context.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { RunsDeps } from './deps.ts';
import { authorizeRunInitiator } from './initiators.ts';
import { getInvocation, getInvocationLog } from './invocations.ts';
import { checkRunSpec } from './specs.ts';
import { checkRun, startRun } from './start-run.ts';

const MAX_BODY_SIZE = 16 * MiB;

/**
 * Serves BuildBuddy's API over gRPC, and as JSON at `/api/v1/METHOD`. The two forms share the access rules from
 * `getRule`.
 */
export function createPublicApi(
  deps: RunsDeps,
  getRule: (method: DescMethodUnary) => AccessRule | undefined,
  executeWorkflow: (
    request: ExecuteWorkflowRequest,
    call: ServerCall,
  ) => Promise<MessageInitShape<typeof ExecuteWorkflowResponseSchema>>,
): { service: RpcService; routes: HttpRoute[] } {
  const service = defineService(ApiService, {
    run: (request, call) => handleRun(deps, request, call),
    executeWorkflow,
    getInvocation: (request, { context }) => getInvocation(deps, request, context),
    getLog: (request, { context }) => getInvocationLog(deps, request, createInstanceFilter(context)),
  });
  const routes = service.methods.map(({ descriptor, handler }): HttpRoute => {
    const method = descriptor as DescMethodUnary;
    return {
      method: 'POST',
      path: `/api/v1/${method.name}`,
      getRule: () => getRule(method),
      async handle(exchange) {
        // The cast is safe because these handlers use only a call's `context` and `signal`, which an exchange also has.
        const response = await handler(
          parseJsonBody(method, String(await exchange.readBody(MAX_BODY_SIZE))),
          exchange as unknown as ServerCall,
        );
        exchange.sendText(
          200,
          toJsonString(method.output, create(method.output, response as Record<string, unknown>)),
          'application/json',
        );
      },
    };
  });
  return { service, routes };
}

/** Implements `Run`, which starts a CI run and by default waits until a runner has taken it. */
async function handleRun(
  deps: RunsDeps,
  request: RunRequest,
  { context, signal }: { context: RequestContext; signal: AbortSignal },
): Promise<MessageInitShape<typeof RunResponseSchema>> {
  // BuildBuddy's requests name no instance, so they all go to the server's `homeInstance`.
  const { homeInstance: instanceName } = deps;
  context.authorizeInstance(() => instanceName);
  const { scheduler, operations, watcher } = deps.pools(instanceName);
  const { repo, branch, env, useSystemGitCredentials, waitUntil } = request;
  const patches = request.patches.map((patch) => createBlob(SHA256, patch));
  const spec = create(RunSpecSchema, {
    instanceName,
    repo,
    branch,
    env,
    useSystemGitCredentials,
    commit: request.commitSha,
    platform: request.platformProperties,
    headers: request.remoteHeaders,
    skipCheckout: request.skipAutoCheckout,
    steps: request.steps.map((step) => step.run),
    patches: patches.map(({ digest }) => formatDigest(digest)),
    timeoutMs: parseTimeout(request),
  });
  const initiator = authorizeRunInitiator(deps, context, spec);
  if (patches.length > 0) {
    // A request that is refused must store nothing, so it is checked first, as if it did not need its patches yet.
    checkRunSpec(spec, deps.maxTimeoutMs);
    await checkRun(deps, { ...spec, patches: [] }, initiator);
    await writeBlobs(scheduler.caches(instanceName).blobs, patches, signal);
  }
  const { id, operation } = await startRun(deps, spec, initiator);
  if (request.async || waitUntil === WaitCondition.QUEUED) return { invocationId: id };
  try {
    for await (const { stage } of watcher.watch(await operations.get(operation), { signal, context }))
      if (stage !== Stage.QUEUED && waitUntil !== WaitCondition.COMPLETED) break;
  } catch (error) {
    // The code must not be a retryable one, because a retry would start a second run.
    throw new KilnError(
      Code.ABORTED,
      `the wait for the run ${id} was interrupted, but the run continues: ${errorMessage(error)}`,
    );
  }
  return { invocationId: id };
}

/** Returns 0 if the request has no timeout. The run then gets the server's maximum. */
function parseTimeout({ timeout }: RunRequest): number {
  try {
    return timeout ? parseDuration(timeout) : 0;
  } catch (error) {
    throw invalidArgument('timeout', errorMessage(error));
  }
}

function parseJsonBody({ input }: DescMethodUnary, body: string): unknown {
  try {
    return fromJsonString(input, body || '{}');
  } catch (error) {
    throw invalidArgument('the body', errorMessage(error));
  }
}
