import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { type Operation, OperationSchema, Operations } from '../../../protocol/proto/operations.ts';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { unpackExecuteMetadata, unpackExecuteResponse } from '../../../transport/client/execution-client.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import type { ClientFlags } from '../connection-options.ts';
import { escapeControlChars, printNotice, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { toProtoJson } from './display.ts';
import { formatOperationState, qualifyOperationName } from './operation.ts';

const MAX_CONCURRENT_CANCELS = 16;
const UNFINISHED = 'stage != COMPLETED';

/** What became of each operation. `--json` prints this. */
interface CancelReport {
  readonly cancelled: string[];
  /** The operations that had ended in some other way. */
  readonly finished: string[];
  readonly failed: { readonly name: string; readonly code: string; readonly message: string }[];
}

/** Cancels the operations that are named, or the unfinished ones that `--filter` selects. */
export async function cancelRemoteOperations(given: string[], flags: ClientFlags & { filter?: string }): Promise<void> {
  const { filter } = flags;
  checkSelection(given, filter);
  const names = given.map((name) => qualifyOperationName(name, flags));
  await withRemote(flags, async (remote) => {
    const [name] = names;
    if (name !== undefined && names.length === 1) {
      const operation = await cancelOperation(remote, name);
      printResult(flags, toProtoJson(OperationSchema, operation), `${name}: ${formatOperationState(operation)}`);
      return;
    }
    const report = await cancelEach(remote, filter ? await listUnfinished(remote, filter) : [...new Set(names)]);
    printReport(report, flags);
    if (report.failed.length > 0) process.exitCode = 1;
  });
}

function checkSelection(names: readonly string[], filter: string | undefined): void {
  if (names.length > 0 === (filter !== undefined)) {
    throw new KilnError(Code.INVALID_ARGUMENT, 'give either the names of the operations to cancel, or --filter');
  }
  // A server takes a filter with no condition to select everything, and an unset shell variable gives just that.
  if (filter?.split('&').every((term) => /^\s*(sort_order\b|$)/.test(term))) {
    throw new KilnError(
      Code.INVALID_ARGUMENT,
      `the filter has no condition; to cancel every operation, use --filter '${UNFINISHED}'`,
    );
  }
}

/**
 * Returns the names on every page. All are listed before any is cancelled, so that a build which submits its actions
 * again cannot keep the command going. Running operations come last, or their workers would start the queued ones.
 */
async function listUnfinished(remote: RemoteInstance, filter: string): Promise<string[]> {
  const waiting = new Set<string>();
  const running = new Set<string>();
  let pageToken = '';
  do {
    const request = { name: remote.instance, filter: `${UNFINISHED} & ${filter}`, pageToken };
    const page = await remote.call(Operations.method.listOperations, request);
    for (const operation of page.operations) {
      (unpackExecuteMetadata(operation).stage === Stage.EXECUTING ? running : waiting).add(operation.name);
    }
    pageToken = page.nextPageToken;
  } while (pageToken);
  return [...new Set([...waiting, ...running])];
}

async function cancelEach(remote: RemoteInstance, names: readonly string[]): Promise<CancelReport> {
  const report: CancelReport = { cancelled: [], finished: [], failed: [] };
  await forEachConcurrently(names, MAX_CONCURRENT_CANCELS, async (name) => {
    try {
      (hasFinishedUncancelled(await cancelOperation(remote, name)) ? report.finished : report.cancelled).push(name);
    } catch (thrown) {
      const { code, message } = KilnError.from(thrown);
      report.failed.push({ name, code: Code[code], message });
    }
  });
  return report;
}

/** Returns the operation as it is afterwards, because CancelOperation also succeeds for one that has finished. */
async function cancelOperation(remote: RemoteInstance, name: string): Promise<Operation> {
  await remote.call(Operations.method.cancelOperation, { name });
  return remote.call(Operations.method.getOperation, { name });
}

function hasFinishedUncancelled(operation: Operation): boolean {
  if (!operation.done) return false;
  const response = tryOrError(() => unpackExecuteResponse(operation));
  return (response instanceof KilnError ? response : response.status)?.code !== Code.CANCELLED;
}

function printReport(report: CancelReport, flags: ClientFlags): void {
  const { cancelled, finished, failed } = report;
  for (const { name, message } of failed) printNotice(escapeControlChars(`kiln: cannot cancel ${name}: ${message}`));
  const counts = [
    `Cancelled ${cancelled.length} ${cancelled.length === 1 ? 'operation' : 'operations'}`,
    finished.length > 0 && `${finished.length} had already finished`,
    failed.length > 0 && `${failed.length} could not be cancelled`,
  ];
  printResult(flags, report, `${counts.filter(Boolean).join('; ')}.`);
}
