import { hash } from 'node:crypto';
import { Code, hasCode, quote } from '../../lib/errors.ts';
import { formatSize, MINUTE, MiB } from '../../lib/units.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import type { BlobsByInstance } from '../explain/action-reader.ts';
import type { FileRef, TestRun } from '../views.ts';
import { type CaseList, getCaseKey, type ListedCase, type ListedOutcome } from './case-list.ts';
import { isFailedAttempt } from './outcome.ts';
import { parseTestReport, type ReportedCase } from './report-parser.ts';
import type { TestReportNote } from './views.ts';

/* These bound what is kept of one target, over all of its shards and attempts. A failure may exceed the first two. */
const MAX_OUTCOMES = 200_000;
const MAX_NAME_CHARACTERS = 16 * MiB;
const MAX_EXTRA_FAILURES = 2000;
const MAX_FAILURE_CHARACTERS = 2 * MiB;
const MAX_SKIP_CHARACTERS = MiB / 4;
/** The reports of one target may together be this many times the limit `test-report-size`. */
const REPORTS_PER_TARGET = 4;
/** No further report of a target is opened after this long, because the cases of other targets wait for their turn. */
const MAX_READING_TIME = MINUTE;
/** Bazel puts all of a build's reports in one instance. Each result stores the names of its instances. */
const MAX_REPORT_INSTANCES = 4;
const MAX_NOTES = 10;

export interface ReportSource {
  readonly getBlobStore: BlobsByInstance;
  readonly maxReportSize: number;
  readonly canSee: (instance: string) => Promise<boolean>;
  /** True if the build is so recent that a report which is not in the cache can hardly have been evicted. */
  readonly isRecent: boolean;
  readonly signal: AbortSignal;
}

type Note = Omit<TestReportNote, 'attempts'>;

const UPLOAD_ADVICE =
  'Bazel uploads the report of a local test if --remote_cache names this server, and prints a warning if the upload is refused. --remote_build_event_upload=all makes it upload every file that its events name.';

function findReportFile({ files }: TestRun): FileRef | undefined {
  return files.find(({ name }) => name === 'test.xml');
}

export function getReportsKey(runs: readonly TestRun[]): string {
  const parts = runs.map((each) => [each.run, each.shard, each.attempt, findReportFile(each)]);
  return hash('sha256', JSON.stringify(parts), 'base64url').slice(0, 16);
}

/** Reads the reports of a target's attempts from the CAS. A report that cannot be read leaves a note. */
export async function readCaseList(runs: readonly TestRun[], source: ReportSource): Promise<CaseList> {
  const builder = new CaseListBuilder(source);
  const attempts = runs.map(({ run, shard, attempt }) => ({
    run,
    shard,
    attempt,
    isComplete: false,
    isFallback: false,
  }));
  // Failed attempts are read first, so that it is the passes that a limit leaves out.
  const ordered = [...runs.entries()].sort(([, a], [, b]) => Number(isFailedAttempt(b)) - Number(isFailedAttempt(a)));
  for (const [index, run] of ordered) {
    source.signal.throwIfAborted();
    const note = await builder.addReport(index, findReportFile(run));
    if (note) builder.addNote(note);
    Object.assign(attempts[index] ?? {}, { isComplete: !note, isFallback: note?.kind === 'fallback' });
  }
  if (builder.hasOmittedMessages)
    builder.addNote({ kind: 'too-large', message: 'There are too many messages to keep them all. See test.xml.' });
  const { instances, notes, cases } = builder;
  return {
    source: getReportsKey(runs),
    instances: [...instances],
    attempts,
    notes: [...notes.values()],
    cases: [...cases.values()],
  };
}

class CaseListBuilder {
  readonly cases = new Map<string, ListedCase>();
  readonly instances = new Set<string>();
  readonly notes = new Map<string, TestReportNote>();
  hasOmittedMessages = false;
  readonly #source: ReportSource;
  readonly #charactersLeft = { failed: MAX_FAILURE_CHARACTERS, skipped: MAX_SKIP_CHARACTERS };
  readonly #startedAt = performance.now();
  #outcomeCount = 0;
  #nameCharacters = 0;
  #extraFailures = 0;
  #bytesRead = 0;

  constructor(source: ReportSource) {
    this.#source = source;
  }

  addNote(note: Note): void {
    const attempts = (this.notes.get(note.message)?.attempts ?? 0) + 1;
    if (attempts > 1 || this.notes.size < MAX_NOTES) this.notes.set(note.message, { ...note, attempts });
  }

  async addReport(attempt: number, file: FileRef | undefined): Promise<Note | undefined> {
    const { getBlobStore, maxReportSize, canSee, isRecent, signal } = this.#source;
    if (!file) return { kind: 'absent', message: 'Bazel reported no test.xml.' };
    if (!file.blob) {
      const message =
        'test.xml stayed on the machine that ran Bazel. Set --remote_cache to the gRPC address of this server.';
      return { kind: 'not-uploaded', message };
    }
    const { instance } = file.blob;
    if (!(await canSee(instance)))
      return { kind: 'hidden', message: 'test.xml is in an instance that you may not read.' };
    if (!this.instances.has(instance) && this.instances.size === MAX_REPORT_INSTANCES)
      return {
        kind: 'too-large',
        message: `The reports are in over ${MAX_REPORT_INSTANCES} instances, a fixed limit.`,
      };
    if (performance.now() - this.#startedAt > MAX_READING_TIME)
      return { kind: 'too-large', message: 'The reports took over a minute to read, a fixed limit. See test.xml.' };
    const store = getBlobStore(instance);
    const digest = parseDigestText(file.blob.digest, 'test.xml');
    if (digest.size > maxReportSize || this.#bytesRead + digest.size > REPORTS_PER_TARGET * maxReportSize) {
      const excess = `over ${formatSize(maxReportSize)}, or the target's reports together are over ${REPORTS_PER_TARGET} times that`;
      return { kind: 'too-large', message: `test.xml is ${excess} (raise it with --limit test-report-size=SIZE).` };
    }
    // The instance counts even if the report is missing. Otherwise the note would tell anyone which blobs it lacks.
    this.instances.add(instance);
    try {
      const note = await this.#addCases(attempt, store?.read(digest, { signal }) ?? []);
      this.#bytesRead += digest.size;
      return note;
    } catch (error) {
      if (!hasCode(error, Code.NOT_FOUND, Code.DATA_LOSS)) throw error;
      const where = instance === '' ? 'the cache' : `the cache's instance ${quote(instance)}`;
      return isRecent
        ? { kind: 'not-uploaded', message: `test.xml was not uploaded to ${where}. ${UPLOAD_ADVICE}` }
        : {
            kind: 'missing',
            message: `test.xml is not in ${where}: it was evicted, or never uploaded. ${UPLOAD_ADVICE}`,
          };
    }
  }

  async #addCases(attempt: number, chunks: Parameters<typeof parseTestReport>[0]): Promise<Note | undefined> {
    const occurrences = new Map<string, number>();
    let isCut = false;
    const { isFallback, problem } = await parseTestReport(chunks, (found) => {
      if (this.#outcomeCount >= MAX_OUTCOMES || this.#nameCharacters >= MAX_NAME_CHARACTERS) {
        isCut = true;
        if (found.status !== 'failed') return true;
        if (++this.#extraFailures > MAX_EXTRA_FAILURES) return false;
      }
      // Cases of one report that have the same name are different cases, and not attempts of one.
      const occurrence = (occurrences.get(getCaseKey(found)) ?? 0) + 1;
      occurrences.set(getCaseKey(found), occurrence);
      this.#addOutcome(attempt, occurrence === 1 ? found : { ...found, name: `${found.name} (${occurrence})` });
      return true;
    });
    if (problem) return { kind: 'malformed', message: `test.xml could not be read to its end: ${problem}.` };
    if (isCut)
      return { kind: 'too-large', message: 'There are too many cases to keep them all. Failures are kept first.' };
    if (!isFallback) return undefined;
    const message =
      'The test wrote no report, so Bazel made one. To see cases, have it write JUnit XML to $XML_OUTPUT_FILE.';
    return { kind: 'fallback', message };
  }

  #addOutcome(attempt: number, found: ReportedCase): void {
    const { suite, name, status, durationMs } = found;
    const key = getCaseKey(found);
    const outcome: ListedOutcome = [attempt, status, durationMs];
    if ((status === 'failed' || status === 'skipped') && this.#charactersLeft[status] > 0) {
      const message = found.getMessage();
      if (message) outcome.push(message.summary, message.detail);
      this.#charactersLeft[status] -= message ? message.summary.length + message.detail.length : 0;
    } else this.hasOmittedMessages ||= status === 'failed';
    this.#outcomeCount++;
    const listed = this.cases.get(key);
    if (listed) listed[2].push(outcome);
    else {
      this.cases.set(key, [suite, name, [outcome]]);
      this.#nameCharacters += key.length;
    }
  }
}
