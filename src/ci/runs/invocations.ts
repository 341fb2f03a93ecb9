import { create, type MessageInitShape } from '@bufbuild/protobuf';
import {
  createInstanceFilter,
  getBuildState,
  type InstanceFilter,
  isInProgress,
  listChildBuilds,
  toBuildView,
} from '../../builds/build-queries.ts';
import { readConsoleLog } from '../../builds/console-log.ts';
import { listCommitBuilds } from '../../builds/list/list-builds.ts';
import type { BuildRow } from '../../builds/tables.ts';
import type { FileRef } from '../../builds/views.ts';
import { mapSequentially } from '../../lib/async/batches.ts';
import { asBuffer, concatChunks } from '../../lib/bytes.ts';
import { invalidArgument } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import * as api from '../../protocol/proto/api.ts';
import { formatReadName, parseDigestText } from '../../protocol/resource-name.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import { reconcileRun } from './completion.ts';
import { findRun, type RunsDeps } from './deps.ts';

/*
 * Implements GetInvocation and GetLog of BuildBuddy's API, for both Bazel builds and CI runs. A run is stored as a
 * build with the same id. A build's `facts` are the summary that its events report, such as its user and its commit.
 */

const LOG_PAGE_SIZE = MiB;

/** Returns the build with the selector's invocation id, or a page of the builds of its commit. */
export async function getInvocation(
  deps: RunsDeps,
  request: api.GetInvocationRequest,
  context: RequestContext,
): Promise<MessageInitShape<typeof api.GetInvocationResponseSchema>> {
  const canSee = createInstanceFilter(context);
  const { invocationId = '', commitSha = '' } = request.selector ?? {};
  const describe = async (id: string): Promise<api.Invocation> => {
    const build = await findReconciledBuild(deps, id, canSee);
    const children = request.includeChildInvocations ? await listChildBuilds(deps.builds.deps, build, canSee) : [];
    const childInvocations = children.map((child) => toInvocation(deps, child, request));
    return { ...toInvocation(deps, build, request), childInvocations };
  };
  if (invocationId) return { invocation: [await describe(invocationId)] };
  if (!commitSha) throw invalidArgument('selector', 'an invocation_id or a commit_sha is required');
  const query = { commit: commitSha, after: request.pageToken, scope: context.identity.scope };
  const { rows, next } = await listCommitBuilds(deps.builds.deps, query, canSee);
  const ids = rows.map(({ id }) => id);
  return { invocation: await mapSequentially(ids, describe), nextPageToken: next };
}

/** Returns a page of a build's console log. The page token is a byte offset. A running build always has a next page. */
export async function getInvocationLog(
  deps: RunsDeps,
  { selector, pageToken }: api.GetLogRequest,
  canSee: InstanceFilter,
): Promise<MessageInitShape<typeof api.GetLogResponseSchema>> {
  if (!/^\d{0,15}$/.test(pageToken)) throw invalidArgument('page_token', 'expected the token from an earlier page');
  const buildsDeps = deps.builds.deps;
  const build = await findReconciledBuild(deps, selector?.invocationId ?? '', canSee);
  const start = Math.min(Number(pageToken), build.console_bytes);
  const bytes = asBuffer(
    await concatChunks(
      readConsoleLog(buildsDeps, build.id, { start, end: Math.min(start + LOG_PAGE_SIZE, build.console_bytes) }),
    ),
  );
  // A full page may end inside a UTF-8 sequence, so its last character is left for the next page.
  const startsCharacter = (byte: number): boolean => (byte & 0xc0) !== 0x80;
  const length = bytes.length === LOG_PAGE_SIZE ? bytes.findLastIndex(startsCharacter) : bytes.length;
  const end = start + (length > 0 ? length : bytes.length);
  const hasMore = end < build.console_bytes || isInProgress(getBuildState(build, buildsDeps.clock.now()));
  return {
    log: { id: { invocationId: build.id }, contents: bytes.toString('utf8', 0, end - start) },
    nextPageToken: hasMore ? String(end) : '',
  };
}

/** Finds a build. If it is a run, its state is first brought up to date with its job. */
async function findReconciledBuild(deps: RunsDeps, id: string, canSee: InstanceFilter): Promise<BuildRow> {
  const build = await deps.builds.find(id, canSee);
  const run = await findRun(deps, build.id);
  if (!run) return build;
  await reconcileRun(deps, run);
  return deps.builds.find(build.id, canSee);
}

function toInvocation({ builds }: RunsDeps, build: BuildRow, request: api.GetInvocationRequest): api.Invocation {
  const { id, state, facts, durationMs, caller } = toBuildView(build, builds.deps.clock.now());
  const toMicroseconds = (ms: number): bigint => BigInt(Math.round(ms)) * 1000n;
  return create(api.InvocationSchema, {
    id: { invocationId: id },
    success: state === 'succeeded',
    user: facts.user || caller,
    host: facts.host,
    command: facts.command,
    pattern: facts.patterns?.join(', '),
    bazelExitCode: facts.exit,
    repoUrl: facts.repo,
    commitSha: facts.commit,
    branchName: facts.branch,
    // `HOSTED_BAZEL` is the role by which BuildBuddy's API marks a remote run.
    role: facts.run ? 'HOSTED_BAZEL' : '',
    actionCount: BigInt(facts.timings?.actions ?? 0),
    durationUsec: toMicroseconds(durationMs),
    createdAtUsec: toMicroseconds(build.created_at),
    updatedAtUsec: toMicroseconds(build.active_at),
    invocationStatus: toInvocationStatus(state),
    buildMetadata: request.includeMetadata ? facts.metadata?.map(([key, value]) => ({ key, value })) : [],
    artifacts: request.includeArtifacts ? facts.artifacts?.map(toFileMessage) : [],
    buildToolLogs: request.includeBuildToolLogs ? facts.logs?.map(toFileMessage) : [],
  });
}

function toInvocationStatus(state: ReturnType<typeof getBuildState>): api.InvocationStatus {
  if (isInProgress(state)) return api.InvocationStatus.PARTIAL_INVOCATION_STATUS;
  if (state === 'disconnected') return api.InvocationStatus.DISCONNECTED_INVOCATION_STATUS;
  return api.InvocationStatus.COMPLETE_INVOCATION_STATUS;
}

function toFileMessage({ name, blob }: FileRef): MessageInitShape<typeof api.FileSchema> {
  if (!blob) return { name };
  const digest = parseDigestText(blob.digest, name);
  const uri = `bytestream:///${formatReadName({ instance: blob.instance, digest, compressed: false })}`;
  return { name, uri, hash: digest.hash, sizeBytes: BigInt(digest.size) };
}
