import { asBuffer } from '../bytes.ts';
import { tryOrError } from '../results.ts';

/** A shorter secret would occur in ordinary text. Masking it there would both reveal it and spoil the text. */
export const MIN_SECRET_LENGTH = 6;
/** The shortest part of a secret that `maskFragment` hides at the start or end of a fragment. */
const MIN_FRAGMENT_LENGTH = 4;
/**
 * The shortest field of a JSON secret that is masked alone. Shorter fields are mostly public, like a type or a region.
 */
const MIN_FIELD_LENGTH = 20;
const ASTERISK = 42;

/**
 * Replaces secrets, and their common encodings, with asterisks. Each byte becomes one asterisk, so the lengths and
 * offsets in the surrounding data, such as a protobuf message, stay valid.
 */
export class Masker {
  readonly #secrets: readonly string[];
  readonly #patterns: Buffer[];

  constructor(secrets: readonly string[]) {
    this.#secrets = secrets;
    const patterns = new Set(secrets.flatMap(listEncodings));
    this.#patterns = [...patterns]
      .map((pattern) => Buffer.from(pattern))
      .filter(({ length }) => length >= MIN_SECRET_LENGTH);
  }

  /** The secrets that this masker was created with, so that another thread can create an equal one. */
  get secrets(): readonly string[] {
    return this.#secrets;
  }

  /** Returns a masked copy of `input`. If `input` contains no secret, it is returned without a copy. */
  mask(input: Uint8Array): Buffer {
    const data = asBuffer(input);
    let masked = data;
    for (const pattern of this.#patterns) {
      for (let at = data.indexOf(pattern); at >= 0; at = data.indexOf(pattern, at + 1)) {
        if (masked === data) masked = Buffer.from(data);
        masked.fill(ASTERISK, at, at + pattern.length);
      }
    }
    return masked;
  }

  containsSecret(data: Uint8Array): boolean {
    return this.#patterns.some((pattern) => asBuffer(data).includes(pattern));
  }

  maskText(text: string): string {
    return this.mask(Buffer.from(text)).toString();
  }

  /**
   * Masks one fragment of a stream that must be passed on before the next arrives. A secret may be split between
   * fragments, so this also hides the end of a secret at the fragment's start, and the start of one at its end.
   */
  maskFragment(text: string): string {
    const data = Buffer.from(text);
    const head = this.#partialMatchAtStart(data);
    const tail = this.partialMatchAtEnd(data);
    const masked = Buffer.from(this.mask(data));
    if (head >= MIN_FRAGMENT_LENGTH) masked.fill(ASTERISK, 0, head);
    if (tail >= MIN_FRAGMENT_LENGTH) masked.fill(ASTERISK, data.length - tail);
    return masked.toString();
  }

  /** Returns the length of the longest suffix of `data` that is the start of a secret. */
  partialMatchAtEnd(data: Buffer): number {
    let longest = 0;
    for (const pattern of this.#patterns) {
      const next = (from: number): number => data.indexOf(pattern[0] as number, from);
      let at = next(Math.max(0, data.length - pattern.length + 1));
      while (at >= 0 && pattern.compare(data, at, data.length, 0, data.length - at) !== 0) at = next(at + 1);
      if (at >= 0) longest = Math.max(longest, data.length - at);
    }
    return longest;
  }

  /** Returns the length of the longest prefix of `data` that is the end of a secret. */
  #partialMatchAtStart(data: Buffer): number {
    const start = data.subarray(0, MIN_FRAGMENT_LENGTH);
    const lengths = this.#patterns.map((pattern) => {
      let at = pattern.indexOf(start, 1);
      while (at > 0 && at < pattern.length && !pattern.subarray(at).equals(data.subarray(0, pattern.length - at)))
        at = pattern.indexOf(start, at + 1);
      return at > 0 ? pattern.length - at : 0;
    });
    return lengths.reduce((longest, length) => Math.max(longest, length), 0);
  }
}

/** Masks a stream, even if a secret is split between chunks. It holds back bytes that could be the start of one. */
export class MaskedStream {
  /** Whether any secret has been masked so far. */
  hasMasked = false;
  readonly #masker: Masker;
  #pending: Buffer = Buffer.alloc(0);
  /** The pending bytes again, with asterisks over any that belong to a secret that began before them. */
  #pendingMasked: Buffer = this.#pending;

  constructor(masker: Masker) {
    this.#masker = masker;
  }

  /** Adds a chunk, and returns the masked bytes that are safe to pass on. */
  push(chunk: Uint8Array): Buffer {
    const data = Buffer.concat([this.#pending, chunk]);
    const found = this.#masker.mask(data);
    // `mask` returns its input itself if it found no secret.
    this.hasMasked ||= found !== data;
    // The loop below writes to `masked`, which must then be a copy because `#pending` needs the original bytes.
    const masked = found === data && this.#pending.length > 0 ? Buffer.from(data) : found;
    for (const [at, byte] of this.#pendingMasked.entries()) if (byte === ASTERISK) masked[at] = ASTERISK;
    const end = data.length - this.#masker.partialMatchAtEnd(data);
    this.#pending = data.subarray(end);
    this.#pendingMasked = masked.subarray(end);
    return masked.subarray(0, end);
  }

  /** Returns the pending bytes at the end of the stream. If they are a long prefix of a secret, they are masked too. */
  flush(): Buffer {
    const rest = Buffer.from(this.#pendingMasked);
    this.#pending = this.#pendingMasked = Buffer.alloc(0);
    return rest.length >= MIN_SECRET_LENGTH ? rest.fill(ASTERISK) : rest;
  }
}

/**
 * Lists the forms in which programs commonly print a secret: whole, by line, by JSON field, quoted for JSON, a URL or a
 * shell, and in base64. Base64 has three forms, since the secret may start at any offset in a three-byte group.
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
