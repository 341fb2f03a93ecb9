import { asBuffer } from '../bytes.ts';
import { attempt } from '../outcomes.ts';

/** Anything shorter turns up in ordinary text, which would give it away as well as spoil the text. */
export const SHORTEST_SECRET = 6;
const SHORTEST_PIECE = 4;
/** Of a secret that is JSON. Shorter ones are mostly its type or its region. */
const SHORTEST_FIELD = 20;
const STAR = 42;

/** Puts stars over secrets, byte for byte, so that what holds them keeps its shape. */
export class Masker {
  readonly #secrets: readonly string[];
  readonly #forms: Buffer[];

  constructor(secrets: readonly string[]) {
    this.#secrets = secrets;
    const forms = new Set(secrets.flatMap(formsOf));
    this.#forms = [...forms].map((form) => Buffer.from(form)).filter(({ length }) => length >= SHORTEST_SECRET);
  }

  /** For making the same one in another thread. */
  get secrets(): readonly string[] {
    return this.#secrets;
  }

  /** Returns `given` itself if it holds none. */
  mask(given: Uint8Array): Buffer {
    const data = asBuffer(given);
    let masked = data;
    for (const form of this.#forms) {
      for (let at = data.indexOf(form); at >= 0; at = data.indexOf(form, at + 1)) {
        if (masked === data) masked = Buffer.from(data);
        masked.fill(STAR, at, at + form.length);
      }
    }
    return masked;
  }

  isIn(data: Uint8Array): boolean {
    return this.#forms.some((form) => asBuffer(data).includes(form));
  }

  maskText(text: string): string {
    return this.mask(Buffer.from(text)).toString();
  }

  /** For a piece of a stream that cannot wait for the next: hides what may be part of a secret at either end. */
  maskPiece(text: string): string {
    const data = Buffer.from(text);
    const [head, tail] = [this.#openStart(data), this.openEnd(data)];
    const masked = Buffer.from(this.mask(data));
    if (head >= SHORTEST_PIECE) masked.fill(STAR, 0, head);
    if (tail >= SHORTEST_PIECE) masked.fill(STAR, data.length - tail);
    return masked.toString();
  }

  /** How many of the last bytes may be the start of a secret. */
  openEnd(data: Buffer): number {
    let longest = 0;
    for (const form of this.#forms) {
      const next = (from: number): number => data.indexOf(form[0] as number, from);
      let at = next(Math.max(0, data.length - form.length + 1));
      while (at >= 0 && form.compare(data, at, data.length, 0, data.length - at) !== 0) at = next(at + 1);
      if (at >= 0) longest = Math.max(longest, data.length - at);
    }
    return longest;
  }

  #openStart(data: Buffer): number {
    const start = data.subarray(0, SHORTEST_PIECE);
    const lengths = this.#forms.map((form) => {
      let at = form.indexOf(start, 1);
      while (at > 0 && at < form.length && !form.subarray(at).equals(data.subarray(0, form.length - at)))
        at = form.indexOf(start, at + 1);
      return at > 0 ? form.length - at : 0;
    });
    return lengths.reduce((longest, length) => Math.max(longest, length), 0);
  }
}

/** Masks a stream however it is cut, by holding back what may yet turn out to be a secret. */
export class MaskedStream {
  /** Whether it has hidden anything. */
  hasMasked = false;
  readonly #masker: Masker;
  #held: Buffer = Buffer.alloc(0);
  /** The same bytes, with stars where they end a secret that began earlier. */
  #heldMasked: Buffer = this.#held;

  constructor(masker: Masker) {
    this.#masker = masker;
  }

  /** Returns what may be passed on by now. */
  push(more: Uint8Array): Buffer {
    const data = Buffer.concat([this.#held, more]);
    const found = this.#masker.mask(data);
    this.hasMasked ||= found !== data;
    const masked = found === data && this.#held.length > 0 ? Buffer.from(data) : found;
    for (const [at, byte] of this.#heldMasked.entries()) if (byte === STAR) masked[at] = STAR;
    const end = data.length - this.#masker.openEnd(data);
    [this.#held, this.#heldMasked] = [data.subarray(end), masked.subarray(end)];
    return masked.subarray(0, end);
  }

  /** Returns the rest. Much of a secret that was cut off is hidden too. */
  flush(): Buffer {
    const rest = Buffer.from(this.#heldMasked);
    this.#held = this.#heldMasked = Buffer.alloc(0);
    return rest.length >= SHORTEST_SECRET ? rest.fill(STAR) : rest;
  }
}

/** As programs commonly print it: whole, by the line or the field, quoted for JSON, a URL or a shell, and in base64. */
function formsOf(given: string): string[] {
  const secret = given.trim();
  const bytes = Buffer.from(secret);
  const inBase64 = [0, 1, 2].map((skip) => bytes.toString('base64', skip, bytes.length - ((bytes.length - skip) % 3)));
  const wrapped = [64, 76].map((width) => (inBase64[0] ?? '').replace(new RegExp(`.{${width}}(?=.)`, 'g'), '$&\n'));
  const quoted = [
    JSON.stringify(secret).slice(1, -1),
    encodeURIComponent(String(bytes)),
    secret.replaceAll("'", "'\\''"),
  ];
  return [secret, ...secret.split(/\s*\n\s*/), ...longFieldsOf(secret), ...quoted, ...inBase64, ...wrapped];
}

function longFieldsOf(secret: string): string[] {
  const fields: string[] = [];
  const note = (_: string, value: unknown): unknown => {
    if (typeof value === 'string' && value.length >= SHORTEST_FIELD) fields.push(value.trim());
    return value;
  };
  if (secret.startsWith('{')) attempt(() => JSON.parse(secret, note));
  return fields;
}
