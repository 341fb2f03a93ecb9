import { asBuffer } from '../bytes.ts';
import { tryOrError } from '../results.ts';

/** Anything shorter turns up in ordinary text, which would give it away as well as spoil the text. */
export const MIN_SECRET_LENGTH = 6;
const MIN_FRAGMENT_LENGTH = 4;
/** Of a secret that is JSON. Shorter ones are mostly its type or its region. */
const MIN_FIELD_LENGTH = 20;
const ASTERISK = 42;

/** Puts stars over secrets, byte for byte, so that what holds them keeps its shape. */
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

  /** For making the same one in another thread. */
  get secrets(): readonly string[] {
    return this.#secrets;
  }

  /** Returns `given` itself if it holds none. */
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

  /** For a piece of a stream that cannot wait for the next: hides what may be part of a secret at either end. */
  maskFragment(text: string): string {
    const data = Buffer.from(text);
    const [head, tail] = [this.#partialMatchAtStart(data), this.partialMatchAtEnd(data)];
    const masked = Buffer.from(this.mask(data));
    if (head >= MIN_FRAGMENT_LENGTH) masked.fill(ASTERISK, 0, head);
    if (tail >= MIN_FRAGMENT_LENGTH) masked.fill(ASTERISK, data.length - tail);
    return masked.toString();
  }

  /** How many of the last bytes may be the start of a secret. */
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

/** Masks a stream however it is cut, by holding back what may yet turn out to be a secret. */
export class MaskedStream {
  /** Whether it has hidden anything. */
  hasMasked = false;
  readonly #masker: Masker;
  #pending: Buffer = Buffer.alloc(0);
  /** The same bytes, with stars where they end a secret that began earlier. */
  #pendingMasked: Buffer = this.#pending;

  constructor(masker: Masker) {
    this.#masker = masker;
  }

  /** Returns what may be passed on by now. */
  push(chunk: Uint8Array): Buffer {
    const data = Buffer.concat([this.#pending, chunk]);
    const found = this.#masker.mask(data);
    this.hasMasked ||= found !== data;
    const masked = found === data && this.#pending.length > 0 ? Buffer.from(data) : found;
    for (const [at, byte] of this.#pendingMasked.entries()) if (byte === ASTERISK) masked[at] = ASTERISK;
    const end = data.length - this.#masker.partialMatchAtEnd(data);
    [this.#pending, this.#pendingMasked] = [data.subarray(end), masked.subarray(end)];
    return masked.subarray(0, end);
  }

  /** Returns the rest. Much of a secret that was cut off is hidden too. */
  flush(): Buffer {
    const rest = Buffer.from(this.#pendingMasked);
    this.#pending = this.#pendingMasked = Buffer.alloc(0);
    return rest.length >= MIN_SECRET_LENGTH ? rest.fill(ASTERISK) : rest;
  }
}

/** As programs commonly print it: whole, by the line or the field, quoted for JSON, a URL or a shell, and in base64. */
function listEncodings(input: string): string[] {
  const secret = input.trim();
  const bytes = Buffer.from(secret);
  const inBase64 = [0, 1, 2].map((skip) => bytes.toString('base64', skip, bytes.length - ((bytes.length - skip) % 3)));
  const wrapped = [64, 76].map((width) => (inBase64[0] ?? '').replace(new RegExp(`.{${width}}(?=.)`, 'g'), '$&\n'));
  const quoted = [
    JSON.stringify(secret).slice(1, -1),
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
