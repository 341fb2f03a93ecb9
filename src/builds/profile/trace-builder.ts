import { forEachYielding, mapYielding } from '../../lib/async/yield.ts';
import { redactText } from '../events/redact.ts';
import { LongestSpans, roundMs } from './spans.ts';
import type { NamedSpan, ProfileSpanKind, ProfileTrace } from './views.ts';

interface TraceSpan extends NamedSpan {
  readonly kind: ProfileSpanKind;
  readonly thread: number;
}

const MAX_SPANS = 100_000;
const MAX_CRITICAL_SPANS = 2000;
const MAX_THREAD_NAMES = 20_000;
/** The distinct names of spans may have this many characters in all. Real ones repeat, and need far less. */
const MAX_NAME_CHARACTERS = 8_000_000;
/** Most spans of a profile are shorter than this. They would take most of the stored trace, and show nothing. */
const MIN_SPAN_MS = 1;
const CRITICAL_THREAD = -Infinity;
/** These threads go first, in this order. Next are those that ran an action or a fetch, and then the rest. */
const FIRST_THREADS = ['Critical path', 'Main Thread', 'Garbage Collector'];

/** Collects the spans of a profile that are drawn. The critical path has room of its own, however short its steps are. */
export class TraceBuilder {
  readonly #spans = new LongestSpans<TraceSpan>(MAX_SPANS - MAX_CRITICAL_SPANS);
  readonly #critical = new LongestSpans<TraceSpan>(MAX_CRITICAL_SPANS);
  readonly #threadNames = new Map([[CRITICAL_THREAD, 'Critical path']]);
  #tooShort = 0;

  nameThread(thread: number, name: string): void {
    if (this.#threadNames.size < MAX_THREAD_NAMES) this.#threadNames.set(thread, name);
  }

  add(span: TraceSpan): void {
    if (span.kind === 'critical') this.#critical.add({ ...span, thread: CRITICAL_THREAD });
    else if (span.durationMs < MIN_SPAN_MS) this.#tooShort++;
    else this.#spans.add(span);
  }

  /** Returns the trace, with its times counted from `originMs`. */
  async finish(originMs: number): Promise<ProfileTrace> {
    const all = this.#critical.finish().concat(this.#spans.finish());
    const getName = (thread: number): string => this.#threadNames.get(thread) || `Thread ${thread}`;
    const busy = new Set(all.filter(({ kind }) => kind === 'action' || kind === 'fetch').map(({ thread }) => thread));
    const getRank = (thread: number): number => {
      const rank = FIRST_THREADS.indexOf(getName(thread));
      return rank >= 0 ? rank : FIRST_THREADS.length + (busy.has(thread) ? 0 : 1);
    };
    const threads = [...new Set(all.map(({ thread }) => thread))].sort((a, b) => getRank(a) - getRank(b) || a - b);
    const threadIndexes = new Map(threads.map((thread, index) => [thread, index]));
    const names = new Map<string, number>();
    const kinds = new Map<ProfileSpanKind, number>();
    const spans: ProfileTrace['spans'] = { thread: [], name: [], kind: [], startMs: [], durationMs: [] };
    let characters = 0;
    await forEachYielding(all, (span) => {
      if (!names.has(span.name)) characters += span.name.length;
      const fits = characters <= MAX_NAME_CHARACTERS || names.has(span.name);
      spans.thread.push(intern(threadIndexes, span.thread));
      spans.name.push(intern(names, fits ? span.name : '(name left out)'));
      spans.kind.push(intern(kinds, span.kind));
      spans.startMs.push(roundMs(span.startMs - originMs));
      spans.durationMs.push(roundMs(span.durationMs));
    });
    const shortestMs = this.#tooShort > 0 ? MIN_SPAN_MS : 0;
    return {
      threads: await mapYielding(threads, (thread) => redactText(getName(thread))),
      names: await mapYielding([...names.keys()], (name) => redactText(name)),
      kinds: [...kinds.keys()],
      spans,
      omitted: this.#tooShort + this.#spans.omitted + this.#critical.omitted,
      omittedUpToMs: Math.max(shortestMs, this.#spans.omittedUpToMs, this.#critical.omittedUpToMs),
    };
  }
}

function intern<T>(indexes: Map<T, number>, value: T): number {
  if (!indexes.has(value)) indexes.set(value, indexes.size);
  return indexes.get(value) as number;
}
