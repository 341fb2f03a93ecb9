import { sliceBytes } from '../../lib/bytes.ts';
import type * as bazel from '../../protocol/proto/bazel-events.ts';
import { type BuildEvent, BuildStatus_Result as Result } from '../../protocol/proto/build-events.ts';
import type { FileSet } from '../artifacts.ts';
import { computeFactColumns } from '../build-queries.ts';
import { CONSOLE_PIECE_SIZE } from '../console-log.ts';
import { computeLogColumns } from '../execution-log/log-file.ts';
import { addFailureEvent } from '../failures/failure-events.ts';
import { createItem, createJsonItem, type ItemKind, toSortableName } from '../items.ts';
import { type BuildRow, type ItemRow, toStorableText } from '../tables.ts';
import { TargetChanges } from '../targets.ts';
import { addTestEvent } from '../tests/test-events.ts';
import { getEventTime, measureClockOffset } from '../timeline/client-clock.ts';
import { toFailedAction } from '../timeline/failed-actions.ts';
import type { BuildFacts, BuildOutcome, FileRef } from '../views.ts';
import type { ReleasedOutput } from './console-redactor.ts';
import type { EventSink } from './event-sink.ts';
import { addFacts } from './facts.ts';
import { toFileRef } from './file-refs.ts';
import type { RedactedEvent } from './redact-event.ts';

/** At most this many files, and this many nested sets, are kept from one event. */
const MAX_FILES = 2000;
const MAX_TOOL_LOGS = 20;
const MAX_MESSAGE_LENGTH = 8192;
/** This is the `owner` of an item that belongs to the whole build. Other items are owned by a target's label. */
const NO_OWNER = '';
/** An estimate of the bytes that a database row takes in addition to its data. */
const ROW_OVERHEAD = 200;

/**
 * Reduces a batch of new events to the changes that they make to a build's row, targets and items. An item is a stored
 * part of the build, such as a test run or a piece of the console log. The reducer holds only one batch, so a build of
 * any size takes little memory. Call `add` for each event in order, and then `finish` once.
 */
export class BuildEventReducer {
  readonly targets = new TargetChanges();
  /** The CAS files that the events mention. The request log uses them to show file names for uploaded blobs. */
  readonly files: FileRef[] = [];
  /** True if the tool started again under the same id. The stored targets and errors then belong to an old attempt. */
  restarted = false;
  readonly #build: BuildRow;
  readonly #arrivedAt: number;
  /** What the events have reported about the build as a whole, such as its command and its user. */
  readonly #facts: BuildFacts;
  readonly #items: ItemRow[] = [];
  readonly #console: Uint8Array[] = [];
  readonly #sink: EventSink = {
    targets: this.targets,
    addItem: (kind, owner, name, value) => this.#addItem(kind, owner, name, value),
    collectFileRefs: (files, owner) => this.#collectFileRefs(files, owner),
  };
  #outcome: BuildOutcome | null;
  /** The number of events in this batch that could not be decoded. */
  #malformedCount = 0;
  /** An estimate of the space that this batch's events take in the database. */
  #bytes = 0;

  constructor(build: BuildRow, arrivedAt: number) {
    this.#build = build;
    this.#arrivedAt = arrivedAt;
    this.#facts = JSON.parse(build.facts);
    this.#outcome = build.outcome;
  }

  add({ sequence, envelope, encoded, bazelEvent, isMalformed }: RedactedEvent): void {
    this.#bytes += encoded.length + ROW_OVERHEAD;
    measureClockOffset(this.#facts, envelope, this.#arrivedAt);
    if (isMalformed) this.#malformedCount++;
    if (!bazelEvent) {
      this.#addNonBazelEvent(envelope);
      return;
    }
    // Only a `started` event sets `command`, so this is the build's second such event.
    if (bazelEvent.payload.case === 'started' && this.#facts.command !== undefined) {
      this.restarted = true;
      this.#outcome = null;
      Object.assign(this.#facts, { patterns: undefined, finishedAt: undefined, exit: undefined, failure: undefined });
    }
    this.#outcome = addFacts(this.#facts, bazelEvent) ?? this.#outcome;
    this.#addBazelEvent(bazelEvent, sequence, getEventTime(envelope));
  }

  addReleasedOutput({ output, items }: ReleasedOutput): void {
    this.#console.push(output);
    this.#items.push(...items);
  }

  /** Returns the columns to update and the items to insert. Console output past `maxConsoleBytes` in all is dropped. */
  finish(maxConsoleBytes: number): { columns: Partial<BuildRow>; items: ItemRow[] } {
    const { id: build, console_bytes: start, event_bytes, malformed } = this.#build;
    const text = Buffer.concat(this.#console).subarray(0, Math.max(0, maxConsoleBytes - start));
    // Each piece is named by its end offset, so an offset lies in the first piece whose name is greater than it.
    const pieces = [...sliceBytes(text, CONSOLE_PIECE_SIZE)].map((piece, index) =>
      createItem({ build, kind: 'console' }, toSortableName(start + index * CONSOLE_PIECE_SIZE + piece.length), piece),
    );
    const items = [...this.#items, ...pieces];
    const columns = {
      ...computeFactColumns(this.#build, this.#facts),
      ...computeLogColumns(this.#build, this.#facts),
      outcome: this.#outcome,
      malformed: malformed + this.#malformedCount,
      console_bytes: start + text.length,
      event_bytes: items.reduce((sum, { data }) => sum + data.length + ROW_OVERHEAD, event_bytes + this.#bytes),
    };
    return { columns, items };
  }

  #addNonBazelEvent({ event: { case: kind, value } }: BuildEvent): void {
    if (kind === 'consoleOutput') this.#console.push(Buffer.from(value.output.value ?? ''));
    // The status of the attempt decides the outcome only if no earlier event has given a definite one. The outcome
    // `ended` is not definite: it says only that the build is over.
    if (kind !== 'invocationAttemptFinished' || (this.#outcome ?? 'ended') !== 'ended') return;
    const { result = Result.UNKNOWN_STATUS, errorMessage = '' } = value.invocationStatus ?? {};
    const outcomes: Partial<Record<Result, BuildOutcome>> = {
      [Result.UNKNOWN_STATUS]: 'ended',
      [Result.COMMAND_SUCCEEDED]: 'succeeded',
      [Result.CANCELLED]: 'cancelled',
    };
    this.#outcome = outcomes[result] ?? 'failed';
    this.#facts.failure ||= toStorableText(errorMessage, MAX_MESSAGE_LENGTH);
  }

  #addBazelEvent(event: bazel.BuildEvent, sequence: number, reportedAt: number): void {
    const { id } = event;
    const { case: kind, value } = event.payload;
    const subject = id?.id.value;
    const label = toStorableText(subject && 'label' in subject ? subject.label : '');
    // An aspect's events carry the label of the target that it was applied to. Of its `configured` and `completed`
    // events, only a failure changes that target's row.
    const isAspect = subject && 'aspect' in subject && subject.aspect !== '';
    addFailureEvent(this.#sink, event, { label, itemName: toSortableName(sequence) });
    switch (kind) {
      case 'progress':
        this.#console.push(Buffer.from(value.stderr + value.stdout));
        break;
      case 'configured':
        if (!isAspect)
          this.targets.add(label, {
            kind: toStorableText(value.targetKind).replace(/ rule$/, ''),
            // Only a test has a size.
            is_test: value.testSize ? 1 : 0,
          });
        break;
      case 'completed': {
        if (!isAspect && value.success) this.targets.add(label, { status: 'built' });
        // An output group whose name starts with an underscore is internal to Bazel's rules.
        const sets = value.outputGroup.filter(({ name }) => !name.startsWith('_')).flatMap(({ fileSets }) => fileSets);
        if (sets.length > 0) this.#addItem('outputs', label, toSortableName(sequence), this.#toFileSet([], sets));
        break;
      }
      case 'namedSetOfFiles':
        if (id?.id.case === 'namedSet') {
          const setId = toStorableText(id.id.value.id);
          this.#addItem('file-set', NO_OWNER, setId, this.#toFileSet(value.files, value.fileSets));
        }
        break;
      case 'action':
        if (value.success) this.#collectFileRefs([value.stderr ?? [], value.stdout ?? []].flat(), label);
        else
          this.#addItem('failed-action', NO_OWNER, toSortableName(sequence), toFailedAction(label, value, reportedAt));
        break;
      case 'configuration':
      case 'testResult':
      case 'testSummary':
        addTestEvent(this.#sink, event, { label, itemName: toSortableName(sequence), reportedAt });
        break;
      case 'buildToolLogs':
        this.#facts.logs = this.#collectFileRefs(value.log.slice(0, MAX_TOOL_LOGS));
        break;
    }
  }

  #toFileSet(files: readonly bazel.File[], sets: readonly bazel.BuildEventId_Named[]): FileSet {
    const isCut = files.length > MAX_FILES || sets.length > MAX_FILES;
    return {
      files: this.#collectFileRefs(files),
      sets: sets.slice(0, MAX_FILES).map(({ id }) => toStorableText(id)),
      isCut,
    };
  }

  /**
   * Converts files to references, and adds those in the CAS to `this.files`. In that list each name is prefixed with
   * `owner`, a target's label, because every test has a `test.log` and every action a `stderr`.
   */
  #collectFileRefs(files: readonly bazel.File[], owner = ''): FileRef[] {
    const refs = files.slice(0, MAX_FILES).map(toFileRef);
    for (const { name, blob } of refs) if (blob) this.files.push({ name: owner ? `${owner}/${name}` : name, blob });
    return refs;
  }

  #addItem(kind: ItemKind, owner: string, name: string, value: unknown): void {
    this.#items.push(createJsonItem({ build: this.#build.id, kind, owner }, name, value));
  }
}
