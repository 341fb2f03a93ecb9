import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { asBuffer } from '../bytes.ts';
import { ESCAPE, findIncompleteEscape, VisibleText } from '../terminal/escapes.ts';
import { KiB, MINUTE } from '../units.ts';
import { MIN_SECRET_LENGTH, SecretFinder } from './secret-finder.ts';
import type { OnSecret, UnfinishedSecret } from './shortened-secrets.ts';

const ASTERISK = 42;
const LINE_FEED = 10;
const CARRIAGE_RETURN = 13;
/** The most bytes of escape sequences and extra quoting that a stream holds back inside what may be a secret. */
const MAX_HELD_PADDING = 16 * KiB;

/** A server creates a masker for each batch of a run's events, and listing the forms of a large secret is slow. */
const recentFinders = new LRUCache<string, SecretFinder>({ max: 16, ttl: MINUTE, ttlAutopurge: true });

/**
 * Replaces secrets, and their common encodings, with asterisks. Each byte becomes one asterisk, so the lengths and
 * offsets in the surrounding data, such as a protobuf message, stay valid. A secret is also found if escape sequences
 * interrupt it, as when `grep` colours a part of it. Those sequences are kept, and so are line breaks.
 */
export class Masker {
  /** The secrets that this masker was created with, so that another thread can create an equal one. */
  readonly secrets: readonly string[];
  readonly #finder: SecretFinder | undefined;

  constructor(secrets: readonly string[]) {
    this.secrets = secrets;
    if (secrets.length === 0) return;
    const key = hash('sha256', JSON.stringify(secrets));
    this.#finder = recentFinders.get(key) ?? new SecretFinder(secrets);
    recentFinders.set(key, this.#finder);
  }

  /** Returns a masked copy of `input`. If there is nothing to mask, `input` is returned without a copy. */
  mask(input: Uint8Array): Buffer {
    return this.scan(input).masked;
  }

  maskText(text: string): string {
    return this.mask(Buffer.from(text)).toString();
  }

  /** Masks `input`, and says whether it has a secret. A piece beside an ellipsis is masked, but may be a coincidence. */
  scan(input: Uint8Array): { masked: Buffer; hasSecret: boolean } {
    const data = asBuffer(input);
    const result = { masked: data, hasSecret: false };
    const finder = this.#finder;
    if (!finder) return result;
    const searchText = (text: Buffer, visible?: VisibleText): void => {
      const hide: OnSecret = (start, end) => {
        if (result.masked === data) result.masked = Buffer.from(data);
        for (let index = start; index < end; index++) maskByte(result.masked, visible?.toRawIndex(index) ?? index);
      };
      finder.findWhole(text, (start, end) => {
        result.hasSecret = true;
        hide(start, end);
      });
      finder.findShortened(text, hide);
    };
    searchText(data);
    const visible = data.includes(ESCAPE) && new VisibleText(data.toString('latin1'));
    if (visible && visible.text.length < data.length) searchText(Buffer.from(visible.text, 'latin1'), visible);
    return result;
  }

  /** Finds the end of `data` that may be the start of a secret. Both indexes are its length if there is none. */
  findUnfinished(data: Buffer): UnfinishedSecret {
    const finder = this.#finder;
    if (!finder) return { keepFrom: data.length, holdFrom: data.length };
    const offset = Math.max(0, data.length - 2 * finder.longestForm - MAX_HELD_PADDING);
    const tail = data.subarray(offset);
    let { keepFrom, holdFrom } = finder.findUnfinished(tail);
    if (tail.includes(ESCAPE)) {
      const raw = tail.toString('latin1');
      const visible = new VisibleText(raw.slice(0, findIncompleteEscape(raw)));
      const inVisible = finder.findUnfinished(Buffer.from(visible.text, 'latin1'));
      const toTailIndex = (index: number): number =>
        index < visible.text.length ? visible.toRawIndex(index) : tail.length;
      keepFrom = Math.min(keepFrom, toTailIndex(inVisible.keepFrom));
      holdFrom = Math.min(holdFrom, toTailIndex(inVisible.holdFrom));
    }
    return { keepFrom: offset + keepFrom, holdFrom: offset + holdFrom };
  }
}

function maskByte(data: Buffer, index: number): void {
  if (data[index] !== LINE_FEED && data[index] !== CARRIAGE_RETURN) data[index] = ASTERISK;
}

/** The bytes that a `MaskedStream` keeps, as Latin-1, so that another one can go on from there. */
export interface MaskedStreamState {
  readonly pending: string;
  readonly pendingMasked: string;
  readonly passedOn?: number;
}

/** Masks a stream, even if a secret is split between chunks. It holds back bytes that could be the start of one. */
export class MaskedStream {
  /** Whether any secret has been masked so far. */
  hasMasked = false;
  readonly masker: Masker;
  /** The end of the stream so far, which is searched again with the next chunk. */
  #pending: Buffer;
  /** The pending bytes again, with asterisks over any that belong to a secret that began before them. */
  #pendingMasked: Buffer;
  /** How many of the pending bytes have been passed on already. The others are held back. */
  #passedOn: number;

  constructor(masker: Masker, state?: MaskedStreamState) {
    this.masker = masker;
    this.#pending = Buffer.from(state?.pending ?? '', 'latin1');
    this.#pendingMasked = Buffer.from(state?.pendingMasked ?? '', 'latin1');
    this.#passedOn = state?.passedOn ?? 0;
  }

  /** This is undefined if no bytes are pending. */
  get state(): MaskedStreamState | undefined {
    if (this.#pending.length === 0) return undefined;
    return {
      pending: this.#pending.toString('latin1'),
      pendingMasked: this.#pendingMasked.toString('latin1'),
      passedOn: this.#passedOn,
    };
  }

  /** Adds a chunk, and returns the masked bytes that are safe to pass on. */
  push(chunk: Uint8Array): Buffer {
    const data = Buffer.concat([this.#pending, chunk]);
    const { masked: found, hasSecret } = this.masker.scan(data);
    this.hasMasked ||= hasSecret;
    // The loop below writes to `masked`, which must then be a copy because `#pending` needs the original bytes.
    const masked = found === data && this.#pendingMasked.includes(ASTERISK) ? Buffer.from(data) : found;
    for (const [at, byte] of this.#pendingMasked.entries()) if (byte === ASTERISK) masked[at] = ASTERISK;
    const { keepFrom, holdFrom } = this.masker.findUnfinished(data);
    const end = Math.max(holdFrom, this.#passedOn);
    const output = masked.subarray(this.#passedOn, end);
    this.#pending = data.subarray(keepFrom);
    this.#pendingMasked = masked.subarray(keepFrom);
    this.#passedOn = end - keepFrom;
    return output;
  }

  /** Returns the held bytes at the end of the stream. If they are a long prefix of a secret, they are masked too. */
  flush(): Buffer {
    const rest = Buffer.from(this.#pendingMasked.subarray(this.#passedOn));
    const visible = new VisibleText(this.#pending.toString('latin1', this.#passedOn));
    this.#pending = this.#pendingMasked = Buffer.alloc(0);
    this.#passedOn = 0;
    if (visible.text.length >= MIN_SECRET_LENGTH)
      for (let index = 0; index < visible.text.length; index++) maskByte(rest, visible.toRawIndex(index));
    return rest;
  }
}
