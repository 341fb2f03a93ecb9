import { forEachYielding } from '../../lib/async/yield.ts';
import { getFileName } from '../explain/bazel-paths.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import { findFirstAt } from './spans.ts';

/** What Kiln recorded of an action, from its cache requests or the execution log. */
export interface IndexedRecord {
  readonly summary: ActionSummary;
  /** The paths of its first few outputs, without their extensions. */
  readonly stems: string[];
  /** Its times. They are by the server's clock until the index is aligned, and then by the profile's. */
  startMs: number;
  endMs: number;
  isTaken: boolean;
}

const MAX_INDEXED_OUTPUTS = 8;
/** With more records than this to choose from, none can be told apart. */
const MAX_CANDIDATES = 256;

/** Removes every extension, so that `a/b.pic.o` and `a/b.d` are the same. */
export function removeExtensions(path: string): string {
  const dot = path.indexOf('.', path.lastIndexOf('/') + 2);
  return dot < 0 ? path : path.slice(0, dot);
}

/** Finds a build's records by the name of an output, by their target or by their times. Each list is sorted by start. */
export class RecordIndex {
  readonly all: IndexedRecord[] = [];
  readonly #byName = new Map<string, IndexedRecord[]>();
  readonly #byTarget = new Map<string, IndexedRecord[]>();
  #byEnd: IndexedRecord[] = [];

  static async create(summaries: readonly ActionSummary[]): Promise<RecordIndex> {
    const index = new RecordIndex();
    await forEachYielding(summaries, (summary) => {
      const lines = summary.outputs.split('\n', MAX_INDEXED_OUTPUTS);
      const paths = [summary.output, ...lines.map((line) => line.slice(line.indexOf(' ') + 1))];
      const stems = [...new Set(paths.filter(Boolean).map(removeExtensions))];
      const record = { summary, stems, startMs: summary.start, endMs: summary.end, isTaken: false };
      index.all.push(record);
      for (const name of new Set(stems.map(getFileName))) append(index.#byName, name, record);
      if (summary.target) append(index.#byTarget, summary.target, record);
    });
    return index;
  }

  /** Moves each record to the profile's clock, on which the build starts at 0. */
  align(getOrigin: (summary: ActionSummary) => number): void {
    for (const record of this.all) {
      const origin = getOrigin(record.summary);
      record.startMs -= origin;
      record.endMs -= origin;
    }
    for (const lists of [[this.all], this.#byName.values(), this.#byTarget.values()]) {
      for (const list of lists) list.sort((a, b) => a.startMs - b.startMs);
    }
    this.#byEnd = this.all.toSorted((a, b) => a.endMs - b.endMs);
  }

  listByName(path: string, window?: TimeWindow): IndexedRecord[] {
    return slice(this.#byName.get(getFileName(removeExtensions(path))) ?? [], 'startMs', window);
  }

  listByTarget(target: string, window?: TimeWindow): IndexedRecord[] {
    return slice(this.#byTarget.get(target) ?? [], 'startMs', window);
  }

  listByStart(window: TimeWindow): IndexedRecord[] {
    return slice(this.all, 'startMs', window);
  }

  listByEnd(window: TimeWindow): IndexedRecord[] {
    return slice(this.#byEnd, 'endMs', window);
  }
}

export type TimeWindow = readonly [from: number, to: number];

function slice(records: IndexedRecord[], time: 'startMs' | 'endMs', window: TimeWindow | undefined): IndexedRecord[] {
  const findAt = (at: number): number => findFirstAt(records, (record) => record[time], at);
  const first = window ? findAt(window[0]) : 0;
  const end = window ? findAt(window[1]) : records.length;
  return end - first > MAX_CANDIDATES ? [] : records.slice(first, end);
}

function append(lists: Map<string, IndexedRecord[]>, key: string, record: IndexedRecord): void {
  const list = lists.get(key);
  if (list) list.push(record);
  else lists.set(key, [record]);
}
