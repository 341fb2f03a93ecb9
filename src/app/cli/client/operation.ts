import { fromBinary } from '@bufbuild/protobuf';
import { type Timestamp, timestampDate } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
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
import {
  getWaitingReason,
  unpackExecuteMetadata,
  unpackExecuteResponse,
  waitExecution,
} from '../../../transport/client/execution-client.ts';
import { REQUEST_METADATA_HEADER } from '../../../transport/grpc/call.ts';
import type { CallOptions } from '../../../transport/grpc/channel.ts';
import type { ClientFlags } from '../connection-options.ts';
import { formatTable, printNotice, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { formatDigestMessage, formatResultRows, type LabelledRows, omitEmptyRows, toProtoJson } from './display.ts';

/** Prints an operation. `given` is its name as the user typed it, which may lack the instance. */
export async function showOperation(
  given: string,
  flags: ClientFlags & { showRequestMetadata?: boolean },
): Promise<void> {
  // The server returns the RequestMetadata of the original Execute call in the response's trailers.
  let requestMetadata: RequestMetadata | undefined;
  let onTrailers: CallOptions['onTrailers'];
  const trailersReceived = new Promise<void>((resolve) => {
    onTrailers = (trailers) => {
      const [encoded] = trailers.get(REQUEST_METADATA_HEADER);
      if (flags.showRequestMetadata && Buffer.isBuffer(encoded))
        requestMetadata = fromBinary(RequestMetadataSchema, encoded);
      resolve();
    };
  });
  const operation = await withRemote(flags, ({ channel, headers, timeoutMs }) =>
    channel.unary(
      Operations.method.getOperation,
      { name: qualifyOperationName(given, flags) },
      { headers, timeoutMs, onTrailers },
    ),
  );
  await trailersReceived;
  const json = {
    ...(toProtoJson(OperationSchema, operation) as object),
    requestMetadata: requestMetadata && toProtoJson(RequestMetadataSchema, requestMetadata),
  };
  const rows = formatOperationRows(operation);
  if (requestMetadata) rows.push(...formatRequestMetadataRows(requestMetadata));
  printResult(flags, json, formatTable(omitEmptyRows(rows)));
}

/** Prints each change of an operation's state until it is done. With --json, each change is one line of JSON. */
export async function waitForOperation(given: string, flags: ClientFlags): Promise<void> {
  let shown = '';
  const onUpdate = (operation: Operation): void => {
    const text = operation.done
      ? formatTable(omitEmptyRows(formatOperationRows(operation)))
      : formatOperationState(operation);
    if (text !== shown) printResult(flags, toProtoJson(OperationSchema, operation), text);
    shown = text;
  };
  await withRemote(flags, (remote) => waitExecution(remote, qualifyOperationName(given, flags), { onUpdate }));
}

export async function printOperations(
  flags: ClientFlags & { filter?: string; filterString?: string; pageSize?: number; pageToken?: string },
): Promise<void> {
  // `--filter-string` is a hidden alias of `--filter`.
  const { instanceName: name, filterString, filter = filterString, pageSize, pageToken } = flags;
  const page = await withRemote(flags, (remote) =>
    remote.call(Operations.method.listOperations, { name, filter, pageSize, pageToken }),
  );
  const rows = page.operations.map((operation) => {
    const { partialExecutionMetadata: progress } = unpackExecuteMetadata(operation);
    return [
      operation.name,
      formatTimestamp(progress?.queuedTimestamp) ?? '',
      progress?.worker ?? '',
      formatOperationState(operation),
    ];
  });
  printResult(
    flags,
    toProtoJson(ListOperationsResponseSchema, page),
    formatTable([['NAME', 'QUEUED', 'WORKER', 'STATE'], ...rows]),
  );
  if (page.nextPageToken && !flags.json) printNotice(`For the next page, add --page-token ${page.nextPageToken}`);
}

/** Prefixes a bare operation id with the instance from `--instance-name`. */
export function qualifyOperationName(given: string, { instanceName }: ClientFlags): string {
  return given.includes('/') || instanceName === '' ? given : `${instanceName}/${given}`;
}

export function formatOperationState(operation: Operation): string {
  const metadata = unpackExecuteMetadata(operation);
  // The reason says why no worker can take a queued action. It is empty if the server gave none.
  const reason = getWaitingReason(metadata);
  if (!operation.done) return `${Stage[metadata.stage]}${reason && `, and ${reason}`}`;
  const response = tryOrError(() => unpackExecuteResponse(operation));
  if (response instanceof KilnError) return formatFailure(response);
  if (response.status?.code) return formatFailure(response.status);
  return `COMPLETED with exit code ${response.result?.exitCode}${response.cachedResult ? ', from the cache' : ''}`;
}

function formatFailure({ code, message }: { code: number; message: string }): string {
  return `COMPLETED with ${Code[code]}: ${message}`;
}

function formatOperationRows(operation: Operation): LabelledRows {
  const {
    actionDigest,
    stdoutStreamName,
    stderrStreamName,
    partialExecutionMetadata: progress,
  } = unpackExecuteMetadata(operation);
  const response = operation.done ? tryOrError(() => unpackExecuteResponse(operation)) : undefined;
  const result = response instanceof KilnError ? undefined : response?.result;
  return [
    ['Name', operation.name],
    ['State', formatOperationState(operation)],
    ['Action', formatDigestMessage(actionDigest)],
    ['Queued', formatTimestamp(progress?.queuedTimestamp)],
    ['Started', formatTimestamp(progress?.workerStartTimestamp)],
    // If there is a result, its own rows name the worker.
    ['Worker', !result && progress?.worker],
    ['Stdout stream', stdoutStreamName],
    ['Stderr stream', stderrStreamName],
    ...(result ? formatResultRows(result) : []),
  ];
}

function formatRequestMetadataRows({ toolDetails: tool, ...requestMetadata }: RequestMetadata): LabelledRows {
  return [
    ['Tool', `${tool?.toolName ?? ''} ${tool?.toolVersion ?? ''}`.trim()],
    ['Invocation', requestMetadata.toolInvocationId],
    ['Correlation', requestMetadata.correlatedInvocationsId],
    ['Action id', requestMetadata.actionId],
    ['Target', requestMetadata.targetId],
    ['Mnemonic', requestMetadata.actionMnemonic],
  ];
}

function formatTimestamp(timestamp: Timestamp | undefined): string | undefined {
  return timestamp && timestampDate(timestamp).toISOString();
}
