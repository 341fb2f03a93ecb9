import { fromBinary } from '@bufbuild/protobuf';
import { type Timestamp, timestampMs } from '@bufbuild/protobuf/wkt';
import { createInstanceFilter } from '../../builds/build-queries.ts';
import { redactArguments, redactText, redactVariable } from '../../builds/events/redact.ts';
import { type ActionDefinition, ActionReader } from '../../builds/explain/action-reader.ts';
import { computeActionKey } from '../../builds/history/keys.ts';
import { listActionMisses, StoredHistory } from '../../builds/history/stored-history.ts';
import { listResultPurges } from '../../builds/purges/queries.ts';
import type { FileRef } from '../../builds/views.ts';
import { decodeOrigin } from '../../cache/services/provenance.ts';
import { isDigestSet } from '../../cache/services/result-digests.ts';
import type { ActionKey } from '../../cache/storage/action-cache.ts';
import { parseLeaseLogs } from '../../execution/scheduler/action-logs.ts';
import { isRunPlatform } from '../../execution/scheduler/matching.ts';
import type { OperationRecord } from '../../execution/scheduler/operation-record.ts';
import { decodeSize, getLearnedSize } from '../../execution/scheduler/sizes.ts';
import type { OperationSearch } from '../../execution/scheduler/store/find-operation.ts';
import { Code, hasCode } from '../../lib/errors.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import { getPlatformProperties } from '../../protocol/platform.ts';
import {
  type ActionResult,
  type Digest as DigestMessage,
  ExecuteResponseSchema,
  ExecutionStage_Value as Stage,
} from '../../protocol/proto/reapi.ts';
import { readResourceUsage } from '../../protocol/resource-usage.ts';
import type { Scope } from '../../protocol/scope.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { getIntegerParam } from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import { describeWaiting } from './cancel-routes.ts';
import type { WebDeps } from './deps.ts';
import type { ActionView, ResultView, SizeView } from './views.ts';

const OUTPUTS_PAGE_SIZE = 2000;

/**
 * Gathers everything that an action's page shows: its definition from the CAS, its cache entry, its operation, and the
 * builds that missed it. Any of these may be absent. Secrets in arguments, variables and the platform are redacted.
 */
export async function loadActionView(
  { builds, getInstance }: WebDeps,
  digest: Digest,
  search: OperationSearch,
  exchange: HttpExchange,
): Promise<ActionView> {
  const { signal, context } = exchange;
  const firstOutput = getIntegerParam(exchange, 'after') ?? 0;
  const { instance } = search;
  const { blobs, actionCache, scheduler } = getInstance(instance);
  // The cache calls `onMiss` with a reason if it has a result that it does not serve.
  let missReason: ActionView['cache'] = 'absent';
  let purged: EncodedResult | undefined;
  const onMiss: ActionKey['onMiss'] = (reason, purgedResult) => {
    missReason = reason;
    purged = purgedResult;
  };
  const viewedScope = await findViewedScope(builds, search, exchange);
  const operation = await scheduler?.store.findOperation({ ...search, scope: viewedScope ?? null });
  const scope = operation ? (operation.cache_scope ?? undefined) : viewedScope;
  const [definition, cached, runs, otherWrites] = await Promise.all([
    new ActionReader(() => blobs, signal).readDefinition(search),
    actionCache?.get({ instance, digest, scope, onMiss }, signal),
    listActionMisses(builds.deps.db, search, scope),
    new StoredHistory(builds.deps.db, '', scope).findWritesInOtherScopes(computeActionKey(search)),
  ]);
  const waiting =
    scheduler && operation && !operation.response
      ? await describeWaiting([scheduler], { column: 'job_id', value: operation.job_id }, context)
      : undefined;
  const response = operation?.response ? fromBinary(ExecuteResponseSchema, operation.response) : undefined;
  const result = operation ? response?.result : cached?.message;
  // A cache entry's origin says who wrote it. If the entry has none, `at` is 0.
  const entry = cached ?? purged;
  const origin = entry && decodeOrigin(entry);
  const { caller = '', invocation = '', at = 0, worker } = origin ?? {};
  // `runs` has an entry for each build that missed this action. A variant is one distinct set of the outputs that those
  // builds produced.
  const variants = [...new Set(runs.filter(({ outcome }) => outcome === 'ran').map(({ outputs }) => outputs))];
  const definitionView = definition && selectOutputs(toDefinitionView(definition), firstOutput);
  const resultView = result && selectOutputs(toResultView(result, instance, digest), firstOutput);
  const hasMoreOutputs = definitionView?.omittedOutputs || resultView?.omittedOutputs;
  return {
    target: operation?.target_id ?? runs[0]?.target ?? '',
    mnemonic: operation?.action_mnemonic ?? runs[0]?.mnemonic ?? '',
    definition: definitionView,
    cache: cached ? 'cached' : missReason,
    scope,
    fromScope: Boolean(origin?.scope),
    otherScopes: otherWrites.map(({ scope, summary }) => ({ scope, build: summary.build, at: summary.end })),
    purges: purged && !cached ? await listResultPurges(builds.deps, digest.hash, origin) : [],
    origin: at > 0 ? { caller, invocation, at, worker } : undefined,
    result: resultView,
    next: hasMoreOutputs ? String(firstOutput + OUTPUTS_PAGE_SIZE) : undefined,
    execution: operation && {
      ...toExecutionView(operation, response?.status?.message ?? ''),
      operation: operation.id,
      run: isRunPlatform(operation.platform) ? operation.invocation_id : undefined,
      size: toSizeView(operation),
      waiting,
    },
    runs: runs.map(({ build, start: at, outcome, outputs }) => ({
      build,
      at,
      outcome,
      // Variants are numbered from 1, which leaves 0 for outputs that are not in the list.
      variant: variants.indexOf(outputs) + 1,
    })),
  };
}

/** The page shows the cache as the linked build sees it or, with no such build, as the viewer does. */
async function findViewedScope(
  builds: WebDeps['builds'],
  { invocation }: OperationSearch,
  { context }: HttpExchange,
): Promise<Scope | undefined> {
  if (invocation === '') return context.identity.scope;
  try {
    return (await builds.find(invocation, createInstanceFilter(context))).cache_scope ?? undefined;
  } catch (error) {
    if (hasCode(error, Code.NOT_FOUND, Code.INVALID_ARGUMENT)) return context.identity.scope;
    throw error;
  }
}

/** Cuts a view's outputs down to the page that begins at `start`. */
function selectOutputs<View extends { outputs: readonly unknown[] }>(
  view: View,
  start: number,
): View & { omittedOutputs: number } {
  const end = start + OUTPUTS_PAGE_SIZE;
  return { ...view, outputs: view.outputs.slice(start, end), omittedOutputs: Math.max(0, view.outputs.length - end) };
}

function toDefinitionView({
  action,
  command,
  inputRoot,
  outputs,
}: ActionDefinition): Omit<NonNullable<ActionView['definition']>, 'omittedOutputs'> {
  return {
    arguments: redactArguments(command.arguments),
    env: command.environmentVariables.map(({ name, value }) => [name, redactVariable(name, value)]),
    platform: getPlatformProperties(action, command).map(([name, value]) => [name, redactVariable(name, value)]),
    workingDirectory: command.workingDirectory,
    outputs,
    inputRoot: formatDigest(inputRoot),
    doNotCache: action.doNotCache,
  };
}

function toExecutionView(
  operation: OperationRecord,
  failure: string,
): Pick<NonNullable<ActionView['execution']>, 'stage' | 'detail' | 'streams'> {
  // Each log stream has a name for reading and a secret name for writing. Only the first may be shown.
  const { stdout, stderr } = parseLeaseLogs(operation) ?? {};
  const streams = { stdout: stdout?.read, stderr: stderr?.read };
  if (operation.response) return { stage: 'completed', detail: failure, streams };
  if (operation.stage === Stage.EXECUTING) return { stage: 'executing', detail: operation.worker, streams };
  return {
    stage: 'queued',
    // `mismatch` is set if no connected worker has the platform that the action needs.
    detail: redactText(operation.mismatch?.description ?? 'waiting for a free slot'),
    streams,
  };
}

function toSizeView(operation: OperationRecord): SizeView | undefined {
  const estimate = decodeSize(operation.platform);
  if (estimate) return { ...estimate, source: 'estimate' };
  const learned = getLearnedSize(operation);
  return learned && { ...learned, source: 'history' };
}

function toResultView(result: ActionResult, instance: string, { fn }: Digest): Omit<ResultView, 'omittedOutputs'> {
  const toFileRef = (name: string, digest: DigestMessage | undefined): FileRef => ({
    name,
    blob: isDigestSet(digest) ? { instance, digest: formatDigest(parseDigest(digest, name, fn)) } : undefined,
  });
  // Results from before REAPI 2.1 list their symlinks in two older fields.
  const links =
    result.outputSymlinks.length > 0
      ? result.outputSymlinks
      : [...result.outputFileSymlinks, ...result.outputDirectorySymlinks];
  const times = result.executionMetadata;
  const phases: [string, Timestamp | undefined, Timestamp | undefined][] = [
    ['Queued', times?.queuedTimestamp, times?.workerStartTimestamp],
    ['Fetching inputs', times?.inputFetchStartTimestamp, times?.inputFetchCompletedTimestamp],
    ['Executing', times?.executionStartTimestamp, times?.executionCompletedTimestamp],
    ['Uploading outputs', times?.outputUploadStartTimestamp, times?.outputUploadCompletedTimestamp],
  ];
  return {
    exitCode: result.exitCode,
    outputs: [
      ...result.outputFiles.map(({ path, digest }) => ({ ...toFileRef(path, digest), kind: 'file' as const })),
      ...result.outputDirectories.map(({ path, treeDigest }) => ({
        ...toFileRef(path, treeDigest),
        kind: 'directory' as const,
      })),
      ...links.map(({ path, target }) => ({ name: path, text: target, kind: 'link' as const })),
    ],
    stdout: result.stdoutDigest?.sizeBytes ? toFileRef('stdout', result.stdoutDigest) : undefined,
    stderr: result.stderrDigest?.sizeBytes ? toFileRef('stderr', result.stderrDigest) : undefined,
    worker: times?.worker ?? '',
    usage: times && readResourceUsage(times),
    phases: phases.flatMap(([name, start, end]) =>
      start && end ? { name, start: timestampMs(start), end: timestampMs(end) } : [],
    ),
  };
}
