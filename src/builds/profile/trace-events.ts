import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { asBuffer } from '../../lib/bytes.ts';
import { hasErrno } from '../../lib/errors.ts';
import { formatSize, KiB, MiB } from '../../lib/units.ts';
import {
  createDamagedProfileError,
  createOversizedProfileError,
  createTruncatedProfileError,
} from './profile-errors.ts';

const GZIP_FIRST_BYTE = 0x1f;
const PIECE_SIZE = 128 * KiB;
const MAX_EVENT_SIZE = MiB;
const EVENTS_KEY = 'traceEvents';

const QUOTE = 0x22;
const COMMA = 0x2c;
const OPEN_BRACKET = 0x5b;
const BACKSLASH = 0x5c;
const CLOSE_BRACKET = 0x5d;
const OPEN_BRACE = 0x7b;
const CLOSE_BRACE = 0x7d;
const SPACE = 0x20;

/**
 * Yields the events of a trace in Chrome's JSON format, plain or gzipped, a batch at a time. Their fields are not checked.
 * Throws `NoProfileError` if the trace is invalid, or expands to more than `maxSize` bytes.
 */
export async function* readTraceEvents(chunks: AsyncIterable<Uint8Array>, maxSize: number): AsyncGenerator<unknown[]> {
  const splitter = new EventSplitter();
  let size = 0;
  try {
    for await (const chunk of gunzipIfNeeded(chunks)) {
      size += chunk.length;
      if (size > maxSize) throw createOversizedProfileError(maxSize);
      for (let at = 0; at < chunk.length; at += PIECE_SIZE) {
        yield splitter.push(asBuffer(chunk.subarray(at, at + PIECE_SIZE)));
      }
    }
  } catch (error) {
    if (hasErrno(error, 'Z_BUF_ERROR')) throw createTruncatedProfileError();
    throw hasErrno(error, 'Z_DATA_ERROR') ? createDamagedProfileError('it is not valid gzip') : error;
  }
  splitter.finish();
}

async function* gunzipIfNeeded(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const rest = chunks[Symbol.asyncIterator]();
  try {
    let first = await rest.next();
    while (!first.done && first.value.length === 0) first = await rest.next();
    if (first.done) return;
    const head = first.value;
    async function* replay(): AsyncGenerator<Uint8Array> {
      yield head;
      yield* { [Symbol.asyncIterator]: () => rest };
    }
    // An error of either stream surfaces in the iteration, so the callback has nothing to do.
    yield* head[0] === GZIP_FIRST_BYTE
      ? pipeline(replay(), createGunzip({ chunkSize: PIECE_SIZE }), () => {})
      : replay();
  } finally {
    await rest.return?.();
  }
}

/**
 * Finds the array of events, which is either the whole document or its member `traceEvents`, and cuts it at the commas
 * between events. `JSON.parse` reads each run of whole events, so only one piece and one unfinished event are held.
 */
class EventSplitter {
  #stage: 'start' | 'header' | 'events' | 'trailer' = 'start';
  #depth = 0;
  /** The depth inside the array of events. */
  #eventsDepth = 0;
  #isInString = false;
  #isEscaped = false;
  /** The start of the header's latest string. Before an array, that is the array's key. */
  #key = '';
  #unfinished: Buffer = Buffer.alloc(0);

  /** Returns the events that end in `bytes`. */
  push(bytes: Buffer): unknown[] {
    let start = 0;
    let end = -1;
    for (let at = 0; at < bytes.length; at++) {
      const byte = bytes[at] as number;
      if (this.#isInString) {
        if (this.#isEscaped) this.#isEscaped = false;
        else if (byte === BACKSLASH) this.#isEscaped = true;
        else if (byte === QUOTE) this.#isInString = false;
        else if (this.#stage === 'header' && this.#key.length <= EVENTS_KEY.length) {
          this.#key += String.fromCharCode(byte);
        }
      } else if (byte === OPEN_BRACE || byte === OPEN_BRACKET) {
        if (this.#open(byte)) start = at + 1;
      } else if (this.#depth === 0) {
        if (byte > SPACE) throw createDamagedProfileError('it is not JSON');
      } else if (byte === QUOTE) {
        this.#isInString = true;
        this.#key = '';
      } else if (byte === COMMA || byte === CLOSE_BRACE || byte === CLOSE_BRACKET) {
        if (this.#stage === 'events' && this.#depth === this.#eventsDepth) {
          end = at;
          if (byte !== COMMA) this.#stage = 'trailer';
        }
        if (byte !== COMMA) this.#depth--;
      }
    }
    const events = end < 0 ? [] : this.#parse(bytes.subarray(start, end));
    if (this.#stage === 'events') this.#keep(bytes.subarray(Math.max(start, end + 1)));
    return events;
  }

  finish(): void {
    if (this.#stage === 'start' || this.#depth > 0) throw createTruncatedProfileError();
    if (this.#stage !== 'trailer') throw createDamagedProfileError(`it has no ${EVENTS_KEY}`);
  }

  /** Enters an object or an array. Returns true if it is the array of events. */
  #open(byte: number): boolean {
    this.#depth++;
    if (this.#stage !== 'start' && this.#stage !== 'header') return false;
    const isEvents =
      byte === OPEN_BRACKET && (this.#stage === 'start' || (this.#depth === 2 && this.#key === EVENTS_KEY));
    this.#stage = isEvents ? 'events' : 'header';
    this.#eventsDepth = this.#depth;
    return isEvents;
  }

  #parse(bytes: Buffer): unknown[] {
    const text = Buffer.concat([this.#unfinished, bytes]).toString();
    this.#unfinished = Buffer.alloc(0);
    try {
      return JSON.parse(`[${text}]`);
    } catch {
      // The parser's message quotes the text, which has not been redacted.
      throw createDamagedProfileError('an event is not valid JSON');
    }
  }

  #keep(bytes: Buffer): void {
    this.#unfinished = Buffer.concat([this.#unfinished, bytes]);
    if (this.#unfinished.length > MAX_EVENT_SIZE) {
      throw createDamagedProfileError(`an event is over ${formatSize(MAX_EVENT_SIZE)}`);
    }
  }
}
