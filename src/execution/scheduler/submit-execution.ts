import { durationMs } from '@bufbuild/protobuf/wkt';
import { withoutOrigin } from '../../cache/services/provenance.ts';
import type { ActionKey } from '../../cache/storage/action-cache.ts';
import { type BlobStore, readBlobs, readMessage } from '../../cache/storage/blob-store.ts';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { formatDuration, KiB } from '../../lib/units.ts';
import { checkCommand } from '../../protocol/command.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import { ESTIMATE_PROPERTIES, parseResourceEstimate } from '../../protocol/estimates.ts';
import { isIgnoredProperty, readSettings } from '../../protocol/known-properties.ts';
import {
  getPlatformProperties,
  isWorkerSetting,
  type PlatformProperty,
  RUNNER_PROPERTY,
} from '../../protocol/platform.ts';
import { type Action, ActionSchema, CommandSchema } from '../../protocol/proto/reapi.ts';
import { missingBlobsError } from '../../protocol/status.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';
import { identifyAction } from './action-identity.ts';
import { computeAffinity } from './affinity.ts';
import { isBuildTool } from './build-tools.ts';
import type { ExecutionLimits, ExecutionPolicy, SchedulerDeps } from './deps.ts';
import { encodeEnding } from './ending.ts';
import { inspectInputRoot } from './input-root.ts';
import { encodeJobPlatform } from './matching.ts';
import type { WantedProperties } from './property-rules.ts';
import type { Requester } from './requester.ts';
import { encodeScopedAction } from './scoped-jobs.ts';
import { isSizeProperty, roundEstimate, toSizeProperties } from './sizes.ts';
import type { JobAction, JobRequest, NewOperation } from './store/queue.ts';

export interface ExecutionRequest {
  readonly key: ActionKey;
  readonly skipCacheLookup: boolean;
  readonly priority: number;
  /** The caller and its `RequestMetadata`. */
  readonly requester: Requester;
  /** Called with the cached result if the action cache answers the request. */
  readonly onHit: (entry: EncodedResult) => void;
  readonly signal?: AbortSignal;
}

/** The whole `Action` is stored in the queue. It holds only a few digests and a platform, so this is generous. */
const MAX_ACTION_SIZE = 64 * KiB;

/**
 * Answers an Execute request from the action cache, or validates its action and queues it. Returns the new
 * operation. It throws, and creates no operation, if the action is invalid, a blob is missing or the queue is full.
 */
export async function submitExecution(deps: SchedulerDeps, request: ExecutionRequest): Promise<NewOperation> {
  const { key, requester, signal } = request;
  const { store, policy } = deps;
  const { actionCache } = deps.caches(key.instance);
  // The queue uses this time to let the request share an identical job that completed just after the lookup missed.
  const lookedUpAt = request.skipCacheLookup ? undefined : deps.clock.now();
  const cached = request.skipCacheLookup ? undefined : await actionCache.get(key, signal);
  if (cached) {
    request.onHit(cached);
    // The cache entry's origin, which records who wrote it, is not sent to the client.
    const { response } = encodeEnding({ result: withoutOrigin(cached.message), cachedResult: true });
    return store.recordHit({ key: toJobAction(key), response }, requester);
  }
  if (key.scope) deps.allowances.assertRoom(key.scope);
  const needsWatcher = policy.discardsUnwatchedJobs || isBuildTool(requester.tool_name);
  return store.submitJob({ ...(await prepareJob(deps, request)), lookedUpAt, needsWatcher }, requester);
}

/** Validates an action, and describes the job that would run it. It throws if a blob is missing. */
export async function prepareJob(
  deps: SchedulerDeps,
  { key, priority, requester, signal }: Pick<ExecutionRequest, 'key' | 'priority' | 'requester' | 'signal'>,
): Promise<Omit<JobRequest, 'lookedUpAt' | 'needsWatcher'>> {
  const { policy } = deps;
  const { blobs } = deps.caches(key.instance);
  const encoded = await readAction(blobs, key.digest, signal);
  const action = decodeMessage(ActionSchema, encoded, 'action_digest');
  const timeoutMs = resolveTimeout(action, deps.limits);
  const commandDigest = parseDigest(action.commandDigest, 'action.command_digest', key.digest.fn);
  const root = parseDigest(action.inputRootDigest, 'action.input_root_digest', key.digest.fn);
  // Of the inputs, only the root directory is checked here. The worker walks the whole tree anyway, and reports missing
  // blobs with the same error.
  const readOptions = { field: 'action.command_digest', maxSize: deps.limits.messageSize, signal };
  const [command, inputRoot] = await Promise.all([
    readMessage(blobs, CommandSchema, commandDigest, readOptions),
    inspectInputRoot(blobs, root, signal),
  ]);
  const missing = inputRoot.isStored ? [] : [root];
  if (!command || missing.length > 0) throw missingBlobsError(command ? missing : [commandDigest, ...missing]);
  const checked = checkCommand(command);
  const [program] = checked.arguments;
  const { commands } = policy;
  if (commands.length > 0 && !commands.includes(program)) {
    throw new KilnError(
      Code.FAILED_PRECONDITION,
      `command.arguments: ${quote(program)} is not in the command-allowlist of the server's config`,
    );
  }

  const properties = getPlatformProperties(action, command);
  const settings = new Map(readSettings(properties, policy.unreadProperties));
  const { required, optional } = selectProperties(properties, policy);
  const platform = encodeJobPlatform([
    ...required,
    ...toSizeProperties(roundEstimate(parseResourceEstimate(settings))),
  ]);
  const identity = identifyAction({ instance: key.instance, platform, command: checked, requester });
  const affinity = computeAffinity({ instance: key.instance, settings, identity, root: inputRoot.directory });
  // Only an action that gives no estimate is sized by its history.
  const historyKey = ESTIMATE_PROPERTIES.some((name) => settings.has(name)) ? undefined : identity;
  const queued = key.scope ? encodeScopedAction(action, properties, key.scope) : encoded;
  const job = { key: toJobAction(key), action: queued, platform, priority, timeoutMs, affinity, historyKey };
  // Identical requests share one job if it is `mergeable`.
  return { ...job, optional, mergeable: !action.doNotCache };
}

function toJobAction({ instance, digest, scope }: ActionKey): JobAction {
  return { instance, action_digest: formatDigest(digest), cache_scope: scope ?? null };
}

async function readAction(blobs: BlobStore, digest: Digest, signal?: AbortSignal): Promise<Uint8Array> {
  if (digest.size > MAX_ACTION_SIZE) {
    throw invalidArgument(
      'action_digest',
      `the Action has ${digest.size} bytes, which exceeds the fixed limit of ${MAX_ACTION_SIZE}`,
    );
  }
  const [encoded] = await readBlobs(blobs, [digest], signal);
  if (!encoded) throw missingBlobsError([digest]);
  return encoded;
}

/** Returns how long an action may run, in milliseconds. */
export function resolveTimeout({ timeout }: Action, { actionTimeout }: ExecutionLimits): number {
  if (!timeout || (timeout.seconds === 0n && timeout.nanos === 0)) return actionTimeout;
  if (timeout.seconds < 0n || timeout.nanos < 0) throw invalidArgument('action.timeout', 'it is negative');
  const ms = Math.max(1, durationMs(timeout));
  if (ms <= actionTimeout) return ms;
  throw invalidArgument(
    'action.timeout',
    `${formatDuration(ms)} exceeds the maximum of ${formatDuration(actionTimeout)} ` +
      '(raise it with --limit action-timeout=DURATION)',
  );
}

/** Returns the properties of an action's platform that a worker must offer to run it. */
function selectProperties(platform: readonly PlatformProperty[], policy: ExecutionPolicy): WantedProperties {
  const { properties: rules, unreadProperties } = policy;
  // A setting such as `network` says how to run the action, and not where. The size properties are Kiln's own encoding
  // of the estimates, so an action may not set them directly.
  const properties = platform.filter((property) => !isWorkerSetting(property) && !isSizeProperty(property));
  if (properties.some(([name]) => name === RUNNER_PROPERTY[0])) {
    throw invalidArgument(
      'action.platform',
      `${RUNNER_PROPERTY[0]} is reserved for CI runs; remove it from the action`,
    );
  }
  return rules(properties.filter(([name]) => !isIgnoredProperty(name, unreadProperties.ignored)));
}
