import { forEachYielding, yieldIfDue } from '../../lib/async/yield.ts';
import { getStepDescription, inferFromDescription, type ReportedAction } from './action-identity.ts';
import { ProfileCounters } from './profile-counters.ts';
import { createDamagedProfileError } from './profile-errors.ts';
import { readProfileText } from './profile-text.ts';
import { classifySpan } from './span-kinds.ts';
import { byStart, findFirstAt, getEndMs, LongestSpans, type TimeSpan } from './spans.ts';
import { createTimeParts, type PartSpan, splitTime } from './time-parts.ts';
import { TraceBuilder } from './trace-builder.ts';
import { readTraceEvents } from './trace-events.ts';
import type { NamedSpan, ProfileFigures, ProfileTrace } from './views.ts';

export interface ProfileAction extends ReportedAction {
  startMs: number;
  readonly thread: number;
}

/** A step of the critical path. Some versions of Bazel give the thread that ran it, and some their main thread. */
export interface ProfileStep extends TimeSpan {
  readonly description: string;
  readonly thread: number | undefined;
}

/** What is kept of a profile. Its lists are sorted by start, and its times count from the launch of Bazel's client. */
export interface Profile
  extends Pick<ProfileFigures, 'phases' | 'gc' | 'concurrency' | 'peakLoad' | 'mergedSpans' | 'omittedActions'> {
  readonly actions: ProfileAction[];
  readonly steps: ProfileStep[];
  /** The duration of the whole critical path, even if `steps` lacks some. */
  readonly criticalMs: number;
  readonly fetches: NamedSpan[];
  readonly trace: ProfileTrace;
}

interface ThreadSpan extends PartSpan {
  readonly thread: number;
}

/** Any field of an event may be absent or of the wrong type. */
type TraceEvent = Partial<Record<'ph' | 'cat' | 'name' | 'ts' | 'dur' | 'tid' | 'out', unknown>> & {
  args?: Record<string, unknown> | null;
};

/* Past each of these counts the shortest spans are dropped, which bounds the memory that a profile takes. */
const MAX_ACTIONS = 200_000;
const MAX_PART_SPANS = 1_000_000;
const MAX_STEPS = 10_000;
const MAX_FETCHES = 20_000;
const MAX_PHASES = 32;
const MAX_PARTS_PER_ACTION = 1000;
/** An action whose texts have more characters than this counts as several against `MAX_ACTIONS`. */
const CHARACTERS_PER_ACTION = 300;
/** Bazel starts to merge short spans after this many events. */
const MERGE_THRESHOLD = 10_000;
const MERGED_NAME = /^merged \d+ events$/;
const REPEATED_NAME = /^\d+x /;

/** Reads a profile as a stream. Throws `NoProfileError` if it is invalid, or expands to more than `maxSize` bytes. */
export async function readProfile(
  chunks: AsyncIterable<Uint8Array>,
  maxSize: number,
  signal: AbortSignal,
): Promise<Profile> {
  const reducer = new ProfileReducer();
  for await (const events of readTraceEvents(chunks, maxSize)) {
    for (const event of events) reducer.add(event as TraceEvent | null);
    await yieldIfDue();
    signal.throwIfAborted();
  }
  return reducer.finish();
}

/** Collects the events of a profile, which may come in any order. */
class ProfileReducer {
  readonly #actions = new LongestSpans<ProfileAction>(MAX_ACTIONS, weighAction);
  readonly #parts = new LongestSpans<ThreadSpan>(MAX_PART_SPANS);
  readonly #steps = new LongestSpans<ProfileStep>(MAX_STEPS);
  readonly #fetches = new LongestSpans<NamedSpan>(MAX_FETCHES);
  readonly #markers: NamedSpan[] = [];
  readonly #gc = { pauses: 0, totalMs: 0, longestMs: 0 };
  readonly #counters = new ProfileCounters();
  readonly #trace = new TraceBuilder();
  #eventCount = 0;
  #mergedSpans = 0;
  #criticalMs = 0;
  #firstMs = Infinity;
  #lastMs = -Infinity;

  add(event: TraceEvent | null): void {
    if (typeof event?.ph !== 'string') throw createDamagedProfileError('an event has no type');
    this.#eventCount++;
    const thread = typeof event.tid === 'number' ? event.tid : 0;
    const startMs = toMs(event.ts);
    const durationMs = event.ph === 'X' ? toMs(event.dur) : 0;
    if (event.ph === 'M' && event.name === 'thread_name') {
      this.#trace.nameThread(thread, readProfileText(event.args?.name));
    }
    // One odd event is skipped, since it should not cost the whole profile.
    if (event.ph === 'M' || startMs === undefined || durationMs === undefined || durationMs < 0) return;
    if (event.ph === 'C') {
      this.#counters.add(event.name, startMs, event.args);
      return;
    }
    this.#firstMs = Math.min(this.#firstMs, startMs);
    this.#lastMs = Math.max(this.#lastMs, startMs + durationMs);
    const name = readProfileText(event.name);
    if (event.cat === 'build phase marker') {
      if (this.#markers.length < MAX_PHASES) this.#markers.push({ name, startMs, durationMs });
    } else if (event.ph === 'X') this.#addSpan(event, { name, startMs, durationMs }, thread);
  }

  async finish(): Promise<Profile> {
    if (this.#firstMs === Infinity) throw createDamagedProfileError('it has no timed events');
    // The profile's own zero is when the server got the command, but Bazel counts elapsed time from the client's launch.
    const originMs = this.#markers.sort(byStart)[0]?.startMs ?? this.#firstMs;
    const shift = <T extends TimeSpan>(spans: T[]): T[] => {
      for (const span of spans) span.startMs -= originMs;
      return spans;
    };
    const actions = shift(this.#actions.finish());
    await splitActions(actions, shift(this.#parts.finish()));
    const phases = shift(this.#markers).map(({ name, startMs }, index, markers) => ({
      name,
      startMs,
      durationMs: (markers[index + 1]?.startMs ?? this.#lastMs - originMs) - startMs,
    }));
    return {
      ...this.#counters.finish(),
      actions,
      phases,
      steps: shift(this.#steps.finish()),
      criticalMs: this.#criticalMs,
      fetches: shift(this.#fetches.finish()),
      gc: this.#gc,
      mergedSpans: this.#mergedSpans,
      omittedActions: this.#actions.omitted,
      trace: await this.#trace.finish(originMs),
    };
  }

  #addSpan(event: TraceEvent, { name, startMs, durationMs }: NamedSpan, thread: number): void {
    const isMerged = MERGED_NAME.test(name) || (this.#eventCount > MERGE_THRESHOLD && REPEATED_NAME.test(name));
    if (isMerged) this.#mergedSpans++;
    const kind = isMerged ? 'other' : classifySpan(event.cat, name);
    this.#trace.add({ name: kind === 'critical' ? getStepDescription(name) : name, kind, thread, startMs, durationMs });
    switch (kind) {
      case 'action': {
        const inferred = inferFromDescription(name);
        this.#actions.add({
          description: name,
          target: readProfileText(event.args?.target) || inferred.target,
          mnemonic: readProfileText(event.args?.mnemonic) || inferred.mnemonic,
          output: readProfileText(event.out),
          parts: createTimeParts(durationMs),
          thread,
          startMs,
          durationMs,
        });
        break;
      }
      case 'critical': {
        const ranOn = typeof event.args?.tid === 'number' ? event.args.tid : undefined;
        this.#criticalMs += durationMs;
        this.#steps.add({ description: getStepDescription(name), thread: ranOn, startMs, durationMs });
        break;
      }
      case 'fetch':
        this.#fetches.add({ name, startMs, durationMs });
        break;
      case 'gc':
        this.#gc.pauses++;
        this.#gc.totalMs += durationMs;
        this.#gc.longestMs = Math.max(this.#gc.longestMs, durationMs);
        break;
      case 'other':
        // A remote execution is kept for its end, by which its action is found among Kiln's records.
        if (event.cat === 'remote action execution' && name === 'execute remotely') {
          this.#parts.add({ part: kind, thread, startMs, durationMs });
        }
        break;
      default:
        this.#parts.add({ part: kind, thread, startMs, durationMs });
    }
  }
}

function weighAction({ description, target, mnemonic, output }: ProfileAction): number {
  return Math.max(1, (description.length + target.length + mnemonic.length + output.length) / CHARACTERS_PER_ACTION);
}

/** Converts a time in microseconds. Returns undefined if it is not a plausible number. */
function toMs(value: unknown): number | undefined {
  return typeof value === 'number' && Math.abs(value) <= Number.MAX_SAFE_INTEGER ? value / 1000 : undefined;
}

/** Divides each action's time among the spans that its thread had meanwhile. Each span counts for one action at most. */
async function splitActions(actions: readonly ProfileAction[], spans: readonly ThreadSpan[]): Promise<void> {
  const threads = new Map<number, { spans: ThreadSpan[]; used: number }>();
  for (const { thread } of actions) if (!threads.has(thread)) threads.set(thread, { spans: [], used: 0 });
  for (const span of spans) threads.get(span.thread)?.spans.push(span);
  await forEachYielding(actions, (action) => {
    const thread = threads.get(action.thread);
    if (!thread) return;
    const findAt = (time: number): number =>
      Math.max(
        thread.used,
        findFirstAt(thread.spans, ({ startMs }) => startMs, time),
      );
    const first = findAt(action.startMs);
    thread.used = findAt(getEndMs(action));
    const inside = thread.spans.slice(first, Math.min(thread.used, first + MAX_PARTS_PER_ACTION));
    const [remote] = inside.filter(({ part }) => part === 'other').sort((a, b) => b.durationMs - a.durationMs);
    action.parts = splitTime(action, inside);
    action.lookupAt = inside.find(({ part }) => part === 'lookup')?.startMs;
    action.remoteEndAt = remote && getEndMs(remote);
  });
}
