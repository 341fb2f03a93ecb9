import { create, type MessageInitShape } from '@bufbuild/protobuf';
import { childrenOf, listBuilds, type Sight, stateOf, viewOf } from '../../builds/catalog.ts';
import { readConsole } from '../../builds/console-log.ts';
import type { BuildRow } from '../../builds/tables.ts';
import type { FileRef } from '../../builds/views.ts';
import { inTurn } from '../../lib/async/batches.ts';
import { asBuffer, concat } from '../../lib/bytes.ts';
import { invalidArgument } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import * as api from '../../protocol/proto/api.ts';
import { formatReadName, parseDigestText } from '../../protocol/resource-name.ts';
import { settleRun } from './endings.ts';
import { findRun, type RunsGround } from './ground.ts';

/* Builds and runs, in the shapes of BuildBuddy's API. */

const LOG_PAGE_SIZE = MiB;

export async function getInvocation(
  ground: RunsGround,
  request: api.GetInvocationRequest,
  sees: Sight,
): Promise<MessageInitShape<typeof api.GetInvocationResponseSchema>> {
  const { invocationId = '', commitSha = '' } = request.selector ?? {};
  const describe = async (id: string): Promise<api.Invocation> => {
    const build = await currentBuild(ground, id, sees);
    const children = request.includeChildInvocations ? await childrenOf(ground.builds.archive, build, sees) : [];
    const childInvocations = children.map((child) => invocationOf(ground, child, request));
    return { ...invocationOf(ground, build, request), childInvocations };
  };
  if (invocationId) return { invocation: [await describe(invocationId)] };
  if (!commitSha) throw invalidArgument('selector', 'an invocation_id or a commit_sha is required');
  const { rows, next } = await listBuilds(
    ground.builds.archive,
    { search: commitSha, state: '', after: request.pageToken },
    sees,
  );
  const ids = rows.filter(({ facts }) => facts.commit === commitSha).map(({ id }) => id);
  return { invocation: await inTurn(ids, describe), nextPageToken: next };
}

/** There is a next page for as long as the build runs. */
export async function getLog(
  ground: RunsGround,
  { selector, pageToken }: api.GetLogRequest,
  sees: Sight,
): Promise<MessageInitShape<typeof api.GetLogResponseSchema>> {
  if (!/^\d{0,15}$/.test(pageToken)) throw invalidArgument('page_token', 'it is not from an earlier page');
  const { archive } = ground.builds;
  const build = await currentBuild(ground, selector?.invocationId ?? '', sees);
  const start = Math.min(Number(pageToken), build.console_bytes);
  const bytes = asBuffer(
    await concat(readConsole(archive, build.id, { start, end: Math.min(start + LOG_PAGE_SIZE, build.console_bytes) })),
  );
  // A full page ends before its last character, which may be cut.
  const length = bytes.length === LOG_PAGE_SIZE ? bytes.findLastIndex((byte) => (byte & 0xc0) !== 0x80) : bytes.length;
  const end = start + (length > 0 ? length : bytes.length);
  const hasMore = end < build.console_bytes || stateOf(build, archive.clock.now()) === 'running';
  return {
    log: { id: { invocationId: build.id }, contents: bytes.toString('utf8', 0, end - start) },
    nextPageToken: hasMore ? String(end) : '',
  };
}

async function currentBuild(ground: RunsGround, id: string, sees: Sight): Promise<BuildRow> {
  const run = await findRun(ground, id);
  if (run) await settleRun(ground, run);
  return ground.builds.find(id, sees);
}

function invocationOf({ builds }: RunsGround, build: BuildRow, wants: api.GetInvocationRequest): api.Invocation {
  const { id, state, facts, durationMs, caller } = viewOf(build, builds.archive.clock.now());
  const microseconds = (ms: number): bigint => BigInt(Math.round(ms)) * 1000n;
  const { COMPLETE_INVOCATION_STATUS: over, PARTIAL_INVOCATION_STATUS: running } = api.InvocationStatus;
  return create(api.InvocationSchema, {
    ...{ id: { invocationId: id }, success: state === 'succeeded', user: facts.user || caller, host: facts.host },
    ...{ command: facts.command, pattern: facts.patterns?.join(', '), bazelExitCode: facts.exit },
    ...{
      repoUrl: facts.repo,
      commitSha: facts.commit,
      branchName: facts.branch,
      role: facts.run ? 'HOSTED_BAZEL' : '',
    },
    actionCount: BigInt(facts.timings?.actions ?? 0),
    durationUsec: microseconds(durationMs),
    createdAtUsec: microseconds(build.created_at),
    updatedAtUsec: microseconds(build.active_at),
    invocationStatus:
      state === 'running'
        ? running
        : state === 'disconnected'
          ? api.InvocationStatus.DISCONNECTED_INVOCATION_STATUS
          : over,
    buildMetadata: wants.includeMetadata ? facts.metadata?.map(([key, value]) => ({ key, value })) : [],
    artifacts: wants.includeArtifacts ? facts.artifacts?.map(fileOf) : [],
    buildToolLogs: wants.includeBuildToolLogs ? facts.logs?.map(fileOf) : [],
  });
}

function fileOf({ name, blob }: FileRef): MessageInitShape<typeof api.FileSchema> {
  if (!blob) return { name };
  const digest = parseDigestText(blob.digest, name);
  const uri = `bytestream:///${formatReadName({ instance: blob.instance, digest, compressed: false })}`;
  return { name, uri, hash: digest.hash, sizeBytes: BigInt(digest.size) };
}
