import { fromBinary } from '@bufbuild/protobuf';
import { type Timestamp, timestampDate } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../../lib/errors.ts';
import { attempt } from '../../../lib/outcomes.ts';
import {
  ListOperationsResponseSchema,
  type Operation,
  OperationSchema,
  Operations,
} from '../../../protocol/proto/operations.ts';
import {
  type RequestMetadata,
  RequestMetadataSchema,
  ExecutionStage_Value as Stage,
} from '../../../protocol/proto/reapi.ts';
import { metadataOf, responseOf, waitExecution, waitingReasonOf } from '../../../transport/client/execution-client.ts';
import { REQUEST_METADATA_HEADER } from '../../../transport/grpc/call.ts';
import type { CallOptions } from '../../../transport/grpc/channel.ts';
import { formatTable, remark, report } from '../output.ts';
import type { ClientFlags } from '../remote-options.ts';
import { withRemote } from './connection.ts';
import { asJson, digestText, filled, type Rows, resultRows } from './display.ts';

export async function showStatus(given: string, flags: ClientFlags & { showRequestMetadata?: boolean }): Promise<void> {
  let asker: RequestMetadata | undefined;
  let onTrailers: CallOptions['onTrailers'];
  const trailed = new Promise<void>((resolve) => {
    onTrailers = (trailers) => {
      const [encoded] = trailers.get(REQUEST_METADATA_HEADER);
      if (flags.showRequestMetadata && Buffer.isBuffer(encoded)) asker = fromBinary(RequestMetadataSchema, encoded);
      resolve();
    };
  });
  const operation = await withRemote(flags, ({ channel, headers, timeoutMs }) =>
    channel.unary(Operations.method.getOperation, { name: fullName(given, flags) }, { headers, timeoutMs, onTrailers }),
  );
  await trailed;
  const json = {
    ...(asJson(OperationSchema, operation) as object),
    requestMetadata: asker && asJson(RequestMetadataSchema, asker),
  };
  report(flags, json, formatTable(filled([...operationRows(operation), ...(asker ? askerRows(asker) : [])])));
}

/** With --json, each change is a line. */
export async function waitFor(given: string, flags: ClientFlags): Promise<void> {
  let shown = '';
  const onUpdate = (operation: Operation): void => {
    const text = operation.done ? formatTable(filled(operationRows(operation))) : stateOf(operation);
    if (text !== shown) report(flags, asJson(OperationSchema, operation), text);
    shown = text;
  };
  await withRemote(flags, (remote) => waitExecution(remote, fullName(given, flags), { onUpdate }));
}

export async function cancel(given: string, flags: ClientFlags): Promise<void> {
  const name = fullName(given, flags);
  const operation = await withRemote(flags, async (remote) => {
    await remote.call(Operations.method.cancelOperation, { name });
    return remote.call(Operations.method.getOperation, { name });
  });
  report(flags, asJson(OperationSchema, operation), `${name}: ${stateOf(operation)}`);
}

export async function list(
  flags: ClientFlags & { filter?: string; filterString?: string; pageSize?: number; pageToken?: string },
): Promise<void> {
  const { instanceName: name, filterString, filter = filterString, pageSize, pageToken } = flags;
  const page = await withRemote(flags, (remote) =>
    remote.call(Operations.method.listOperations, { name, filter, pageSize, pageToken }),
  );
  const rows = page.operations.map((operation) => {
    const { partialExecutionMetadata: progress } = metadataOf(operation);
    return [operation.name, timeOf(progress?.queuedTimestamp) ?? '', progress?.worker ?? '', stateOf(operation)];
  });
  report(
    flags,
    asJson(ListOperationsResponseSchema, page),
    formatTable([['NAME', 'QUEUED', 'WORKER', 'STATE'], ...rows]),
  );
  if (page.nextPageToken && !flags.json) remark(`There are more: add --page-token ${page.nextPageToken}`);
}

/** An id alone is taken to be in the instance that the flags name. */
function fullName(given: string, { instanceName }: ClientFlags): string {
  return given.includes('/') || instanceName === '' ? given : `${instanceName}/${given}`;
}

function stateOf(operation: Operation): string {
  const metadata = metadataOf(operation);
  const reason = waitingReasonOf(metadata);
  if (!operation.done) return `${Stage[metadata.stage]}${reason && `, and ${reason}`}`;
  const response = attempt(() => responseOf(operation));
  const failure = response instanceof KilnError ? response : response.status?.code ? response.status : undefined;
  if (failure || response instanceof KilnError)
    return `COMPLETED with ${Code[failure?.code ?? Code.UNKNOWN]}: ${failure?.message}`;
  return `COMPLETED with exit code ${response.result?.exitCode}${response.cachedResult ? ', from the cache' : ''}`;
}

function operationRows(operation: Operation): Rows {
  const {
    actionDigest,
    stdoutStreamName,
    stderrStreamName,
    partialExecutionMetadata: progress,
  } = metadataOf(operation);
  const response = operation.done ? attempt(() => responseOf(operation)) : undefined;
  const result = response instanceof KilnError ? undefined : response?.result;
  return [
    ['Name', operation.name],
    ['State', stateOf(operation)],
    ['Action', digestText(actionDigest)],
    ['Queued', timeOf(progress?.queuedTimestamp)],
    ['Started', timeOf(progress?.workerStartTimestamp)],
    ['Worker', !result && progress?.worker],
    ['Stdout stream', stdoutStreamName],
    ['Stderr stream', stderrStreamName],
    ...(result ? resultRows(result) : []),
  ];
}

function askerRows({ toolDetails: tool, ...asker }: RequestMetadata): Rows {
  return [
    ['Tool', `${tool?.toolName ?? ''} ${tool?.toolVersion ?? ''}`.trim()],
    ['Invocation', asker.toolInvocationId],
    ['Correlation', asker.correlatedInvocationsId],
    ['Action id', asker.actionId],
    ['Target', asker.targetId],
    ['Mnemonic', asker.actionMnemonic],
  ];
}

function timeOf(timestamp: Timestamp | undefined): string | undefined {
  return timestamp && timestampDate(timestamp).toISOString();
}
