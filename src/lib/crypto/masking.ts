import { asBuffer } from '../bytes.ts';
import { tryOrError } from '../results.ts';
import { ESCAPE, findIncompleteEscape, VisibleText } from '../terminal/escapes.ts';
import { KiB } from '../units.ts';

/** A shorter secret would occur in ordinary text. Masking it there would both reveal it and spoil the text. */
export const MIN_SECRET_LENGTH = 6;
/**
 * The shortest field of a JSON secret that is masked alone. Shorter fields are mostly public, like a type or a region.
 */
const MIN_FIELD_LENGTH = 20;
const ASTERISK = 42;
/** The most bytes of escape sequences that a stream holds back inside what may be a secret. */
const MAX_HELD_ESCAPES = 16 * KiB;
const XML_TEXT_ESCAPES = { '&': '&amp;', '<': '&lt;', '>': '&gt;' };
/** Test frameworks differ in which quotes they escape in a test.xml, and in how. */
const XML_ESCAPES: Record<string, string>[] = [
  XML_TEXT_ESCAPES,
  { ...XML_TEXT_ESCAPES, '"': '&quot;' },
  { ...XML_TEXT_ESCAPES, '"': '&quot;', "'": '&apos;' },
  { ...XML_TEXT_ESCAPES, '"': '&#34;', "'": '&#39;' },
];

/**
 * Replaces secrets, and their common encodings, with asterisks. Each byte becomes one asterisk, so the lengths and
 * offsets in the surrounding data, such as a protobuf message, stay valid. A secret is also found if escape sequences
 * interrupt it, as when `grep` colours a part of it. Those sequences are kept.
 */
export class Masker {
  readonly #secrets: readonly string[];
  readonly #patterns: Buffer[];
  readonly #longestPattern: number;

  constructor(secrets: readonly string[]) {
    this.#secrets = secrets;
    const patterns = new Set(secrets.flatMap(listEncodings));
    this.#patterns = [...patterns]
      .map((pattern) => Buffer.from(pattern))
      .filter(({ length }) => length >= MIN_SECRET_LENGTH);
    this.#longestPattern = this.#patterns.reduce((longest, { length }) => Math.max(longest, length), 0);
  }

  /** The secrets that this masker was created with, so that another thread can create an equal one. */
  get secrets(): readonly string[] {
    return this.#secrets;
  }

  /** Returns a masked copy of `input`. If `input` contains no secret, it is returned without a copy. */
  mask(input: Uint8Array): Buffer {
    const data = asBuffer(input);
    let masked = data;
    const findAll = (searched: Buffer, hide: (start: number, end: number) => void): void => {
      for (const pattern of this.#patterns) {
        for (let at = searched.indexOf(pattern); at >= 0; at = searched.indexOf(pattern, at + 1)) {
          if (masked === data) masked = Buffer.from(data);
          hide(at, at + pattern.length);
        }
      }
    };
    findAll(data, (start, end) => masked.fill(ASTERISK, start, end));
    const visible = this.#patterns.length > 0 && data.includes(ESCAPE) && new VisibleText(data.toString('latin1'));
    if (visible && visible.text.length < data.length)
      findAll(Buffer.from(visible.text, 'latin1'), (start, end) => maskVisible(masked, visible, start, end));
    return masked;
  }

  containsSecret(input: Uint8Array): boolean {
    const data = asBuffer(input);
    return this.mask(data) !== data;
  }

  maskText(text: string): string {
    return this.mask(Buffer.from(text)).toString();
  }

  /** Returns the index from which `data` may be the start of a secret, or its length if no end of it can be. */
  findPartialSecret(data: Buffer): number {
    const plain = data.length - this.#partialMatchAtEnd(data);
    const tailStart = Math.max(0, data.length - this.#longestPattern - MAX_HELD_ESCAPES);
    if (this.#patterns.length === 0 || !data.includes(ESCAPE, tailStart)) return plain;
    const tail = data.toString('latin1', tailStart);
    const visible = new VisibleText(tail.slice(0, findIncompleteEscape(tail)));
    const length = this.#partialMatchAtEnd(Buffer.from(visible.text.slice(-this.#longestPattern), 'latin1'));
    return length === 0 ? plain : Math.min(plain, tailStart + visible.toRawIndex(visible.text.length - length));
  }

  /** Returns the length of the longest suffix of `data` that is the start of a secret. */
  #partialMatchAtEnd(data: Buffer): number {
    let longest = 0;
    for (const pattern of this.#patterns) {
      const next = (from: number): number => data.indexOf(pattern[0] as number, from);
      let at = next(Math.max(0, data.length - pattern.length + 1));
      while (at >= 0 && pattern.compare(data, at, data.length, 0, data.length - at) !== 0) at = next(at + 1);
      if (at >= 0) longest = Math.max(longest, data.length - at);
    }
    return longest;
  }
}

/** Writes asterisks over a range of the visible characters of `data`. */
function maskVisible(data: Buffer, visible: VisibleText, start: number, end: number): void {
  for (let index = start; index < end; index++) data[visible.toRawIndex(index)] = ASTERISK;
}

/** The bytes that a `MaskedStream` holds back, as Latin-1, so that another one can go on from there. */
export interface MaskedStreamState {
  readonly pending: string;
  readonly pendingMasked: string;
}

/** Masks a stream, even if a secret is split between chunks. It holds back bytes that could be the start of one. */
export class MaskedStream {
  /** Whether any secret has been masked so far. */
  hasMasked = false;
  readonly masker: Masker;
  #pending: Buffer;
  /** The pending bytes again, with asterisks over any that belong to a secret that began before them. */
  #pendingMasked: Buffer;

  constructor(masker: Masker, state?: MaskedStreamState) {
    this.masker = masker;
    this.#pending = Buffer.from(state?.pending ?? '', 'latin1');
    this.#pendingMasked = Buffer.from(state?.pendingMasked ?? '', 'latin1');
  }

  /** This is undefined if nothing is held back. */
  get state(): MaskedStreamState | undefined {
    if (this.#pending.length === 0) return undefined;
    return { pending: this.#pending.toString('latin1'), pendingMasked: this.#pendingMasked.toString('latin1') };
  }

  /** Adds a chunk, and returns the masked bytes that are safe to pass on. */
  push(chunk: Uint8Array): Buffer {
    const data = Buffer.concat([this.#pending, chunk]);
    const found = this.masker.mask(data);
    // `mask` returns its input itself if it found no secret.
    this.hasMasked ||= found !== data;
    // The loop below writes to `masked`, which must then be a copy because `#pending` needs the original bytes.
    const masked = found === data && this.#pending.length > 0 ? Buffer.from(data) : found;
    for (const [at, byte] of this.#pendingMasked.entries()) if (byte === ASTERISK) masked[at] = ASTERISK;
    const end = this.masker.findPartialSecret(data);
    this.#pending = data.subarray(end);
    this.#pendingMasked = masked.subarray(end);
    return masked.subarray(0, end);
  }

  /** Returns the pending bytes at the end of the stream. If they are a long prefix of a secret, they are masked too. */
  flush(): Buffer {
    const rest = Buffer.from(this.#pendingMasked);
    const visible = new VisibleText(this.#pending.toString('latin1'));
    this.#pending = this.#pendingMasked = Buffer.alloc(0);
    if (visible.text.length >= MIN_SECRET_LENGTH) maskVisible(rest, visible, 0, visible.text.length);
    return rest;
  }
}

/**
 * Lists the forms in which programs commonly print a secret: whole, by line, by JSON field, quoted for JSON, a URL, a
 * shell or XML, and in base64. Base64 has three forms, since the secret may start at any offset in a three-byte group.
 */
function listEncodings(input: string): string[] {
  const secret = input.trim();
  const bytes = Buffer.from(secret);
  const inBase64 = [0, 1, 2].map((skip) => bytes.toString('base64', skip, bytes.length - ((bytes.length - skip) % 3)));
  // PEM wraps base64 at 64 columns, and MIME and the `base64` command wrap it at 76.
  const wrapped = [64, 76].map((width) => (inBase64[0] ?? '').replace(new RegExp(`.{${width}}(?=.)`, 'g'), '$&\n'));
  const quoted = [
    JSON.stringify(secret).slice(1, -1),
    // Decoding the bytes replaces any lone surrogate, on which `encodeURIComponent` would throw.
    encodeURIComponent(String(bytes)),
    secret.replaceAll("'", "'\\''"),
    ...XML_ESCAPES.map((escapes) => secret.replace(/[&<>"']/g, (character) => escapes[character] ?? character)),
  ];
  return [secret, ...secret.split(/\s*\n\s*/), ...listLongJsonFields(secret), ...quoted, ...inBase64, ...wrapped];
}

function listLongJsonFields(secret: string): string[] {
  const fields: string[] = [];
  const collect = (_: string, value: unknown): unknown => {
    if (typeof value === 'string' && value.length >= MIN_FIELD_LENGTH) fields.push(value.trim());
    return value;
  };
  if (secret.startsWith('{')) tryOrError(() => JSON.parse(secret, collect));
  return fields;
}
