import { LRUCache } from 'lru-cache';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { MINUTE, MiB } from '../../lib/units.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import { encodeTimeline, type TimelineEncoding } from './encode.ts';
import { loadTimeline, type TimelineDeps, type TimelineSources } from './timeline.ts';

const MAX_QUEUED_TIMELINES = 64;
const MAX_CACHED_BYTES = 24 * MiB;
const ENTRY_OVERHEAD = 4096;
const CACHE_TTL = 5 * MINUTE;

/** Makes encoded timelines one at a time, since each holds all of a build's spans, and caches those of ended builds. */
export class Timelines {
  readonly #deps: TimelineDeps;
  readonly #queue = new SerialQueue(createQueueLimit('timelines', MAX_QUEUED_TIMELINES));
  readonly #cache = new LRUCache<string, Uint8Array>({
    maxSize: MAX_CACHED_BYTES,
    sizeCalculation: ({ length }) => length + ENTRY_OVERHEAD,
    ttl: CACHE_TTL,
  });

  constructor(deps: TimelineDeps) {
    this.#deps = deps;
  }

  async get(input: TimelineSources & TimelineEncoding, signal: AbortSignal): Promise<Uint8Array> {
    const { id, outcome, revision, event_bytes: eventBytes } = input.build;
    // Every new request changes the revision, and every new event the bytes.
    const key = JSON.stringify([id, outcome, revision, eventBytes, input.format, input.isGzipped]);
    const make = async (): Promise<Uint8Array> => {
      signal.throwIfAborted();
      const encoded = await encodeTimeline(await loadTimeline(this.#deps, input, signal), input);
      if (outcome) this.#cache.set(key, encoded);
      return encoded;
    };
    const encoded = this.#cache.get(key) ?? (await this.#queue.run(async () => this.#cache.get(key) ?? make()));
    // A result's memory may be handed over to the serving thread, so the cached bytes are copied.
    return new Uint8Array(encoded);
  }
}
