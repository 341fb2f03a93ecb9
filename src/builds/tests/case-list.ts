import { asBuffer } from '../../lib/bytes.ts';
import { compress, decompress } from '../../lib/compression/zstd.ts';
import { MiB } from '../../lib/units.ts';
import type { TestAttemptId, TestCaseCounts, TestCaseName, TestCaseStatus, TestReportNote } from './views.ts';

/*
 * A case list holds the cases of one target in one configuration of one build. It is stored as one item: lines of JSON,
 * compressed with zstd. The first line is the header, and each other line is a `ListedCase`, so that a case's history can
 * find its line without parsing the rest.
 */

/** `attempt` is an index into the header's `attempts`. */
export type ListedOutcome = [
  attempt: number,
  status: TestCaseStatus,
  durationMs: number,
  summary?: string,
  detail?: string,
];
export type ListedCase = [suite: string, name: string, outcomes: ListedOutcome[]];

export interface CaseListHeader {
  /** A hash of the attempts and their reports' digests. The list is out of date if the build's differs. */
  readonly source: string;
  /** The instances in which the reports were looked up. A reader must be allowed to see them all. */
  readonly instances: string[];
  /** `isComplete` is true if the test wrote its own report, and all of that was read. */
  readonly attempts: (TestAttemptId & { readonly isComplete: boolean; readonly isFallback: boolean })[];
  readonly notes: TestReportNote[];
}

export interface CaseList extends CaseListHeader {
  readonly cases: ListedCase[];
}

/** The limits in case-reader.ts keep a list far below this. */
const MAX_DECODED_SIZE = 256 * MiB;
const NEWLINE = 10;

export function encodeCaseList({ cases, ...header }: CaseList): Uint8Array {
  const lines = [header, ...cases].map((line) => `${JSON.stringify(line)}\n`);
  return Buffer.from(compress(Buffer.from(lines.join(''))));
}

export function decodeCaseList(data: Uint8Array): CaseList {
  const lines = asBuffer(decompress(data, MAX_DECODED_SIZE)).toString().trimEnd();
  const [header, ...cases] = JSON.parse(`[${lines.replaceAll('\n', ',')}]`);
  return { ...header, cases };
}

/** Decodes the header and one case. */
export function findListedCase(data: Uint8Array, { suite, name }: TestCaseName): [CaseListHeader, ListedCase?] {
  const lines = asBuffer(decompress(data, MAX_DECODED_SIZE));
  const parseLine = (start: number) => JSON.parse(lines.toString('utf8', start, lines.indexOf(NEWLINE, start)));
  const found = lines.indexOf(`\n${JSON.stringify([suite, name]).slice(0, -1)},`);
  return [parseLine(0), found < 0 ? undefined : parseLine(found + 1)];
}

/** A case is flaky only if it passed wherever it failed. A test that ignores sharding reports it in several shards. */
export function getCaseStatus({ attempts }: CaseListHeader, outcomes: readonly ListedOutcome[]): TestCaseStatus {
  if (outcomes.length === 1) return (outcomes[0] as ListedOutcome)[1];
  const listShards = (wanted: TestCaseStatus): Set<number | undefined> =>
    new Set(outcomes.filter(([, status]) => status === wanted).map(([index]) => attempts[index]?.shard));
  const failed = listShards('failed');
  const passed = listShards('passed');
  if (failed.size > 0) return [...failed].every((shard) => passed.has(shard)) ? 'flaky' : 'failed';
  if (passed.size > 0) return 'passed';
  return outcomes.some(([, status]) => status === 'skipped') ? 'skipped' : 'disabled';
}

export function createCaseCounts(): TestCaseCounts {
  return { failed: 0, flaky: 0, passed: 0, skipped: 0, disabled: 0 };
}

export interface CaseSummary {
  /** This is absent if the test wrote no report of its own, or none could be read. */
  readonly counts?: TestCaseCounts;
  readonly failed: TestCaseName[];
  readonly flaky: TestCaseName[];
}

/** Counts the cases and names those that failed. The case that Bazel makes up for a test with no report is left out. */
export function summarizeCases(list: CaseList): CaseSummary {
  const counts = createCaseCounts();
  const names = { failed: [] as TestCaseName[], flaky: [] as TestCaseName[] };
  let hasCases = false;
  for (const [suite, name, outcomes] of list.cases) {
    if (outcomes.every(([index]) => list.attempts[index]?.isFallback)) continue;
    const status = getCaseStatus(list, outcomes);
    hasCases = true;
    counts[status]++;
    if (status === 'failed' || status === 'flaky') names[status].push({ suite, name });
  }
  return { counts: hasCases ? counts : undefined, ...names };
}

export function getCaseKey({ suite, name }: TestCaseName): string {
  return `${suite}\n${name}`;
}
