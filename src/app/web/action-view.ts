import { fromBinary } from '@bufbuild/protobuf';
import { type Timestamp, timestampMs } from '@bufbuild/protobuf/wkt';
import { redactArguments, redactText, redactVariable } from '../../builds/events/redact.ts';
import { ActionReader, type Definition } from '../../builds/explain/action-reader.ts';
import { runsOf } from '../../builds/explain/history.ts';
import type { FileRef } from '../../builds/views.ts';
import { originOf } from '../../cache/services/provenance.ts';
import { isSet } from '../../cache/services/result-digests.ts';
import { logsOf } from '../../execution/scheduler/action-logs.ts';
import type { OperationRecord } from '../../execution/scheduler/operation-record.ts';
import { findOperation, type OperationSearch } from '../../execution/scheduler/overview.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import { platformOf } from '../../protocol/platform.ts';
import {
  type ActionResult,
  type Digest as DigestMessage,
  ExecuteResponseSchema,
  ExecutionStage_Value as Stage,
} from '../../protocol/proto/reapi.ts';
import type { Site } from './site.ts';
import type { ActionView, ResultView } from './views.ts';

const MAX_OUTPUTS = 2000;

export async function actionViewOf(
  { builds, partsOf }: Site,
  digest: Digest,
  search: OperationSearch,
  signal: AbortSignal,
): Promise<ActionView> {
  const { instance } = search;
  const { blobs, actionCache, scheduler } = partsOf(instance);
  let cache: ActionView['cache'] = 'absent';
  const [definition, cached, operation, runs] = await Promise.all([
    new ActionReader(() => blobs, signal).definition(search),
    actionCache?.get({ instance, digest, onWithheld: (why) => (cache = why) }, signal),
    scheduler && findOperation(scheduler, search),
    runsOf(builds.archive.db, search),
  ]);
  const response = operation?.response ? fromBinary(ExecuteResponseSchema, operation.response) : undefined;
  const result = operation ? response?.result : cached?.message;
  const { caller = '', invocation = '', at = 0, worker } = (cached && originOf(cached)) ?? {};
  const variants = [...new Set(runs.filter(({ outcome }) => outcome === 'ran').map(({ outputs }) => outputs))];
  return {
    target: operation?.target_id ?? runs[0]?.target ?? '',
    mnemonic: operation?.action_mnemonic ?? runs[0]?.mnemonic ?? '',
    definition: definition && definitionView(definition),
    cache: cached ? 'cached' : cache,
    origin: at > 0 ? { caller, invocation, at, worker } : undefined,
    result: result && resultView(result, instance, digest),
    execution: operation && executionView(operation, response?.status?.message ?? ''),
    runs: runs.map(({ build, start: at, outcome, outputs }) => ({
      build,
      at,
      outcome,
      variant: variants.indexOf(outputs) + 1,
    })),
  };
}

function definitionView({ action, command, inputRoot, outputs }: Definition): ActionView['definition'] {
  return {
    arguments: redactArguments(command.arguments),
    env: command.environmentVariables.map(({ name, value }) => [name, redactVariable(name, value)]),
    platform: platformOf(action, command).map(([name, value]) => [name, redactVariable(name, value)]),
    workingDirectory: command.workingDirectory,
    outputs: outputs.slice(0, MAX_OUTPUTS),
    inputRoot: formatDigest(inputRoot),
    doNotCache: action.doNotCache,
  };
}

function executionView(operation: OperationRecord, failure: string): ActionView['execution'] {
  const { stdout, stderr } = logsOf(operation) ?? {};
  const streams = { stdout: stdout?.read, stderr: stderr?.read };
  if (operation.response) return { stage: 'completed', detail: failure, streams };
  if (operation.stage === Stage.EXECUTING) return { stage: 'executing', detail: operation.worker, streams };
  return {
    stage: 'queued',
    detail: redactText(operation.mismatch?.description ?? 'it waits for a free slot'),
    streams,
  };
}

function resultView(result: ActionResult, instance: string, { fn }: Digest): ResultView {
  const fileOf = (name: string, digest: DigestMessage | undefined): FileRef => ({
    name,
    blob: isSet(digest) ? { instance, digest: formatDigest(parseDigest(digest, name, fn)) } : undefined,
  });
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
      ...result.outputFiles.map(({ path, digest }) => ({ ...fileOf(path, digest), kind: 'file' as const })),
      ...result.outputDirectories.map(({ path, treeDigest }) => ({
        ...fileOf(path, treeDigest),
        kind: 'directory' as const,
      })),
      ...links.map(({ path, target }) => ({ name: path, text: target, kind: 'link' as const })),
    ].slice(0, MAX_OUTPUTS),
    stdout: result.stdoutDigest?.sizeBytes ? fileOf('stdout', result.stdoutDigest) : undefined,
    stderr: result.stderrDigest?.sizeBytes ? fileOf('stderr', result.stderrDigest) : undefined,
    worker: times?.worker ?? '',
    phases: phases.flatMap(([name, start, end]) =>
      start && end ? { name, start: timestampMs(start), end: timestampMs(end) } : [],
    ),
  };
}
