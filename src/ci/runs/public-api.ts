import { create, type DescMethodUnary, fromJsonString, type MessageInitShape, toJsonString } from '@bufbuild/protobuf';
import { sightOf } from '../../builds/catalog.ts';
import { writeAll } from '../../cache/storage/blob-store.ts';
import { watchOperation } from '../../execution/scheduler/watching.ts';
import { Code, invalidArgument, KilnError, messageOf } from '../../lib/errors.ts';
import { MiB, parseDuration } from '../../lib/units.ts';
import { blobOf } from '../../protocol/blob.ts';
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
import type { Rule, Visit } from '../../transport/admission/visit.ts';
import type { Call } from '../../transport/grpc/call.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';
import type { Route } from '../../transport/http/route.ts';
import type { RunsGround } from './ground.ts';
import { getInvocation, getLog } from './invocations.ts';
import { starterOf } from './starters.ts';
import { startRun } from './starting.ts';

const MAX_BODY_SIZE = 16 * MiB;

/** BuildBuddy's API, over gRPC and as JSON. */
export function publicApi(
  ground: RunsGround,
  ruleOf: (method: DescMethodUnary) => Rule | undefined,
  executeWorkflow: (
    request: ExecuteWorkflowRequest,
    call: Call,
  ) => Promise<MessageInitShape<typeof ExecuteWorkflowResponseSchema>>,
): { service: Service; routes: Route[] } {
  const service = defineService(ApiService, {
    run: (request, call) => run(ground, request, call),
    executeWorkflow,
    getInvocation: (request, { visit }) => getInvocation(ground, request, sightOf(visit)),
    getLog: (request, { visit }) => getLog(ground, request, sightOf(visit)),
  });
  const routes = service.methods.map(({ descriptor, handler }): Route => {
    const method = descriptor as DescMethodUnary;
    return {
      method: 'POST',
      path: `/api/v1/${method.name}`,
      ruleOf: () => ruleOf(method),
      async handle(exchange) {
        // These handlers use only the `visit` and the `signal` of a call, which an exchange has too.
        const answer = await handler(
          parse(method, String(await exchange.wholeBody(MAX_BODY_SIZE))),
          exchange as unknown as Call,
        );
        exchange.sendText(
          200,
          toJsonString(method.output, create(method.output, answer as Record<string, unknown>)),
          'application/json',
        );
      },
    };
  });
  return { service, routes };
}

async function run(
  ground: RunsGround,
  request: RunRequest,
  { visit, signal }: { visit: Visit; signal: AbortSignal },
): Promise<MessageInitShape<typeof RunResponseSchema>> {
  const { homeInstance: instanceName } = ground;
  visit.admitTo(() => instanceName);
  const { scheduler } = ground.pools(instanceName);
  const { repo, branch, env, useSystemGitCredentials, waitUntil } = request;
  const patches = request.patches.map((patch) => blobOf(SHA256, patch));
  const spec = create(RunSpecSchema, {
    ...{ instanceName, repo, branch, env, useSystemGitCredentials, commit: request.commitSha },
    ...{ platform: request.platformProperties, headers: request.remoteHeaders, skipCheckout: request.skipAutoCheckout },
    steps: request.steps.map((step) => step.run),
    patches: patches.map(({ digest }) => formatDigest(digest)),
    timeoutMs: timeoutIn(request),
  });
  await writeAll(scheduler.caches(instanceName).blobs, patches, signal);
  const { id, operation } = await startRun(ground, spec, starterOf(ground, visit, spec));
  if (request.async || waitUntil === WaitCondition.QUEUED) return { invocationId: id };
  try {
    for await (const { stage } of watchOperation(scheduler, operation, { signal }))
      if (stage !== Stage.QUEUED && waitUntil !== WaitCondition.COMPLETED) break;
  } catch (error) {
    // To try again would start a second run.
    throw new KilnError(Code.ABORTED, `the run ${id} goes on, and the wait for it was cut short: ${messageOf(error)}`);
  }
  return { invocationId: id };
}

function timeoutIn({ timeout }: RunRequest): number {
  try {
    return timeout ? parseDuration(timeout) : 0;
  } catch (error) {
    throw invalidArgument('timeout', messageOf(error));
  }
}

function parse({ input }: DescMethodUnary, body: string): unknown {
  try {
    return fromJsonString(input, body || '{}');
  } catch (error) {
    throw invalidArgument('the body', messageOf(error));
  }
}
