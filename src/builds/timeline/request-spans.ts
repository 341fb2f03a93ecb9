import { type ExecutionTimes, RequestKind } from '../../cache/services/request-observer.ts';
import { forEachYielding } from '../../lib/async/yield.ts';
import { Code } from '../../lib/errors.ts';
import { ActionRequests } from '../requests/action-summaries.ts';
import { parseExecutionTimes } from '../requests/execution-text.ts';
import { RequestFlag } from '../requests/journal-chunks.ts';
import type { RequestTable } from '../requests/table.ts';
import { type AttemptSpan, addSegment } from './span.ts';
import type { SpanState } from './views.ts';

/** The spans of one build's requests. */
export interface RequestSpans {
  /** The spans of one action are together, in the order in which they began. */
  readonly spans: AttemptSpan[];
  /** The spans that involved an Execute call. */
  readonly remote: Set<AttemptSpan>;
}

/**
 * Makes a span for each attempt at an action, such as each try of a flaky test. An attempt begins with a look-up in the
 * cache, and ends with a hit, an execution, or the upload of a result. One that has none of those is left as `missed`.
 */
export async function listRequestSpans(build: string, table: RequestTable): Promise<RequestSpans> {
  const requests = await ActionRequests.group(build, table);
  const result: RequestSpans = { spans: [], remote: new Set() };
  await forEachYielding(requests.firstRows, (firstRow) => {
    const digest = requests.getDigest(firstRow);
    let previous: AttemptSpan | undefined;
    for (const row of requests.listRows(firstRow)) {
      const kind = table.getNumber('kind', row);
      const isOk = table.getNumber('code', row) === Code.OK;
      const start = table.getNumber('start', row);
      const end = start + table.getNumber('duration', row);
      const isMiss = kind === RequestKind.READ_RESULT && !isOk;
      // A client whose stream broke waits for the same execution in a new call.
      const continues = kind === RequestKind.EXECUTE ? isUnfinished(previous) : !isMiss && previous?.state === 'missed';
      const span: AttemptSpan = (continues && previous) || {
        state: 'missed',
        target: requests.getLabel('target', row),
        detail: requests.getLabel('mnemonic', row),
        instance: requests.getLabel('instance', row),
        digest,
        start,
        end,
        segments: [],
      };
      if (span !== previous) result.spans.push(span);
      previous = span;
      if (kind === RequestKind.EXECUTE) {
        const times = parseExecutionTimes(table.getText('execution', row));
        if (times) addExecution(span, times, end);
        span.state = getExecutionState(table, row, times, span.state);
        result.remote.add(span);
      } else if (kind === RequestKind.WRITE_RESULT) {
        if (table.getNumber('flags', row) & RequestFlag.FAILED) span.state = 'failed';
        else span.state = continues ? 'waited-and-ran' : 'uploaded';
      } else if (isOk) span.state = 'hit';
      span.end = Math.max(span.end, end);
    }
  });
  return result;
}

/** Returns true if a later execution of the same action belongs to this span. */
export function isUnfinished(span: AttemptSpan | undefined): boolean {
  return span?.state === 'missed' || span?.state === 'cancelled' || span?.state === 'interrupted';
}

/** The times are laid out from the call's end, which the scheduler's clock and the request log agree on. */
function addExecution(span: AttemptSpan, times: ExecutionTimes, end: number): void {
  const workerStart = end - (times.workerMs ?? 0);
  const queueStart = workerStart - times.queuedMs;
  if (span.state === 'missed') addSegment(span, 'prepare', span.start, queueStart);
  addSegment(span, 'queue', queueStart, workerStart);
  if (times.workerMs === undefined) return;
  const runStart = workerStart + times.inputFetchMs;
  const runEnd = runStart + times.runMs;
  addSegment(span, 'fetch', workerStart, runStart);
  addSegment(span, 'run', runStart, runEnd);
  addSegment(span, 'upload', runEnd, runEnd + times.outputUploadMs);
}

/** `times` is undefined if the action never reached the queue, or if an older release recorded the call. */
function getExecutionState(
  table: RequestTable,
  row: number,
  times: ExecutionTimes | undefined,
  before: SpanState,
): SpanState {
  const code = table.getNumber('code', row);
  if (code === Code.CANCELLED)
    return times?.workerMs !== undefined || before === 'interrupted' ? 'interrupted' : 'cancelled';
  if (code !== Code.OK || table.getNumber('flags', row) & RequestFlag.FAILED) return 'failed';
  return times ? 'ran-remotely' : 'waited-and-ran';
}
