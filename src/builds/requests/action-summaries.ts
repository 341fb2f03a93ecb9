import { type ExecutionTimes, RequestKind as Kind } from '../../cache/services/request-observer.ts';
import type { MissReason } from '../../cache/storage/action-cache.ts';
import { forEachRangeYielding, mapYielding } from '../../lib/async/yield.ts';
import { Code } from '../../lib/errors.ts';
import type { ActionRef } from '../explain/views.ts';
import { parseExecutionTimes } from './execution-text.ts';
import { parseFileLines, RequestFlag } from './journal-chunks.ts';
import type { RequestColumnName, RequestTable } from './table.ts';

/**
 * Summarizes all of one build's requests about one action. It is stored as JSON, so its field names must not change.
 */
export interface ActionSummary extends ActionRef {
  readonly build: string;
  /** The path of the result's first output, or empty if the build saw no result. */
  output: string;
  /** When the first request started and the last one ended, in milliseconds since the Unix epoch. */
  start: number;
  end: number;
  /** `missed` means that the build found no result and stored none. `ran` means that it uploaded or executed one. */
  outcome: 'hit' | 'missed' | 'ran' | 'failed';
  /** True if the build looked the action up in the cache. */
  looked: boolean;
  /** The reason that the cache did not serve a result that it had. */
  withheld?: MissReason;
  /** The outputs of the result that the build produced, as lines that `parseFileLines` reads. */
  outputs: string;
  /** The action's position in the build's execution log, if it is there. */
  spawn?: number;
  /** How long the action took by the execution log, including any wait for a worker or for local resources. */
  durationMs?: number;
  /** How long its command ran by the execution log. It is 0 or absent if the log does not say. */
  runMs?: number;
  /**
   * This is set if only the execution log knows of the action, because the build made no request about it. It is a hash
   * of the action's definition, which stands in for the digest if the log gives none and `action` is empty.
   */
  localId?: string;
  /**
   * The sum of the build's remote executions of the action, including any that failed or were cancelled. Other summaries
   * do not have the property at all, which saves their memory.
   */
  execution?: ExecutionTimes;
}

const ROWS_PER_STEP = 1024;
/** These outputs sort first, but people know the action by another: a compiler's list of headers, and a test's marker. */
const MINOR_OUTPUT = /(?:\.d|\/test\.exited_prematurely)$/;

/** Groups a build's requests by action. It makes each summary on demand, since a large build's take much memory. */
export class ActionRequests {
  readonly #build: string;
  readonly #table: RequestTable;
  /** The first row of each action. It also identifies the action. */
  readonly firstRows: number[] = [];
  /** For each row, the next one about the same action, or 0. */
  readonly #nextRows: Uint32Array;
  /** Many actions have the same target, mnemonic or instance, so they share one string for it. */
  readonly #labels = new Map<number, string>();

  /** `targets` filters the requests. */
  static async group(build: string, table: RequestTable, targets?: ReadonlySet<string>): Promise<ActionRequests> {
    const groups = new ActionRequests(build, table);
    const lastRows = new Map<number, number>();
    const { kind, code } = table.columns;
    const textCount = table.texts.count;
    const addRow = (row: number): void => {
      if (targets && !targets.has(groups.getLabel('target', row))) return;
      // In these two columns, the number is the id of a text, so equal texts have equal numbers.
      const key = table.getNumber('instance', row) * textCount + table.getNumber('hash', row);
      const last = lastRows.get(key);
      if (last === undefined) groups.firstRows.push(row);
      else groups.#nextRows[last] = row;
      lastRows.set(key, row);
    };
    const scanRows = (start: number, end: number): void => {
      for (let row = start; row < end; row++) {
        const isAnswer = code[row] === Code.OK || code[row] === Code.NOT_FOUND;
        const isActionCacheRequest = kind[row] === Kind.READ_RESULT || kind[row] === Kind.WRITE_RESULT;
        if (kind[row] === Kind.EXECUTE || (isActionCacheRequest && isAnswer)) addRow(row);
      }
    };
    await forEachRangeYielding(groups.#nextRows.length, scanRows, ROWS_PER_STEP);
    return groups;
  }

  private constructor(build: string, table: RequestTable) {
    this.#build = build;
    this.#table = table;
    this.#nextRows = new Uint32Array(table.length);
  }

  getDigest(firstRow: number): string {
    return this.#table.getDigest(firstRow);
  }

  /** Lists the rows of the requests about one action, in the order in which they ended. */
  listRows(firstRow: number): number[] {
    const rows = [firstRow];
    for (let row = this.#nextRows[firstRow]; row; row = this.#nextRows[row]) rows.push(row);
    if (rows.length === 1) return rows;
    // Each replica flushes its own calls, so the journal's order is not enough. The clock gives whole milliseconds.
    const getEnd = (row: number): number =>
      Math.round(this.#table.getNumber('start', row) + this.#table.getNumber('duration', row));
    return rows.sort((a, b) => getEnd(a) - getEnd(b));
  }

  summarize(firstRow: number): ActionSummary {
    const start = this.#table.getNumber('start', firstRow);
    const summary: ActionSummary = {
      build: this.#build,
      target: this.getLabel('target', firstRow),
      mnemonic: this.getLabel('mnemonic', firstRow),
      instance: this.getLabel('instance', firstRow),
      action: this.getDigest(firstRow),
      output: '',
      start,
      end: start,
      outcome: 'missed',
      looked: false,
      outputs: '',
      // An execution log fills these in. An object takes less memory if it starts with all of its fields.
      spawn: undefined,
      durationMs: undefined,
      runMs: undefined,
    };
    applyRequest(summary, this.#table, firstRow);
    for (let row = this.#nextRows[firstRow]; row; row = this.#nextRows[row]) applyRequest(summary, this.#table, row);
    return summary;
  }

  /** Returns the summaries of the actions that start at these rows, by start time. */
  async summarizeAll(firstRows: readonly number[] = this.firstRows): Promise<ActionSummary[]> {
    return (await mapYielding(firstRows, (row) => this.summarize(row))).sort((a, b) => a.start - b.start);
  }

  getLabel(column: RequestColumnName, row: number): string {
    const id = this.#table.getNumber(column, row);
    if (!this.#labels.has(id)) this.#labels.set(id, this.#table.texts.get(id));
    return this.#labels.get(id) as string;
  }
}

/** Returns a plain object with the same fields. Spreading is not enough, because a summary may compute some on demand. */
export function copySummary(summary: ActionSummary): ActionSummary {
  return { ...summary, action: summary.action, output: summary.output, outputs: summary.outputs };
}

export function toActionRef({ target, mnemonic, instance, action, output, outputs }: ActionSummary): ActionRef {
  const better =
    MINOR_OUTPUT.test(output) && [...parseFileLines(outputs).keys()].find((path) => !MINOR_OUTPUT.test(path));
  return { target, mnemonic, instance, action, output: better || output };
}

function applyRequest(summary: ActionSummary, table: RequestTable, row: number): void {
  const kind = table.getNumber('kind', row);
  const flags = table.getNumber('flags', row);
  const isOk = table.getNumber('code', row) === Code.OK;
  const start = table.getNumber('start', row);
  summary.start = Math.min(summary.start, start);
  summary.end = Math.max(summary.end, start + table.getNumber('duration', row));
  summary.output ||= table.getText('name', row);
  // An Execute call also looks in the cache, unless it has `skip_cache_lookup`, which `FORCED` records.
  summary.looked ||= kind === Kind.READ_RESULT || (kind === Kind.EXECUTE && !(flags & RequestFlag.FORCED));
  if (flags & RequestFlag.OUTPUTS_EVICTED) summary.withheld = 'outputs-evicted';
  if (flags & RequestFlag.PURGED) summary.withheld = 'purged';
  const execution = kind === Kind.EXECUTE && parseExecutionTimes(table.getText('execution', row));
  if (execution) summary.execution = summary.execution ? addTimes(summary.execution, execution) : execution;
  // A call that the client cancelled leaves the outcome as it was.
  if (table.getNumber('code', row) === Code.CANCELLED) return;
  if (kind !== Kind.READ_RESULT) {
    summary.outcome = isOk && !(flags & RequestFlag.FAILED) ? 'ran' : 'failed';
    summary.outputs = table.getText('outputs', row);
  } else if (isOk && summary.outcome === 'missed') summary.outcome = 'hit';
}

function addTimes(a: ExecutionTimes, b: ExecutionTimes): ExecutionTimes {
  return {
    queuedMs: a.queuedMs + b.queuedMs,
    inputFetchMs: a.inputFetchMs + b.inputFetchMs,
    runMs: a.runMs + b.runMs,
    outputUploadMs: a.outputUploadMs + b.outputUploadMs,
    workerMs: a.workerMs === undefined ? b.workerMs : a.workerMs + (b.workerMs ?? 0),
  };
}
