/** What a field's name means to HTTP/2 itself. The pseudo-headers are bits, so that a number holds a set of them. */
export enum FieldKind {
  ORDINARY = 0,
  METHOD = 1,
  SCHEME = 2,
  PATH = 4,
  AUTHORITY = 8,
  CONTENT_LENGTH = 16,
  TE = 32,
  FORBIDDEN = 64,
}

const SPECIAL_NAMES = new Map([
  [':method', FieldKind.METHOD],
  [':scheme', FieldKind.SCHEME],
  [':path', FieldKind.PATH],
  [':authority', FieldKind.AUTHORITY],
  ['content-length', FieldKind.CONTENT_LENGTH],
  ['te', FieldKind.TE],
  ['connection', FieldKind.FORBIDDEN],
  ['keep-alive', FieldKind.FORBIDDEN],
  ['proxy-connection', FieldKind.FORBIDDEN],
  ['transfer-encoding', FieldKind.FORBIDDEN],
  ['upgrade', FieldKind.FORBIDDEN],
]);

/** A name is visible ASCII, with no colon and no capital. */
const VALID_NAME = /^[!-9;-@[-~]+$/;
/** HPACK counts this much for a field besides its name and value. */
const FIELD_OVERHEAD = 32;

/**
 * One header. A field in HPACK's table is the same object in every request that refers to it, so it is validated once
 * and remembers what its value was parsed to.
 */
export class HeaderField {
  readonly name: string;
  readonly value: string;
  readonly kind: FieldKind;
  /** Whether a request may contain this field (RFC 9113, section 8.2). */
  readonly isValid: boolean;
  #parser: unknown;
  #parsed: unknown;

  constructor(name: string, value: string, kind = classifyName(name)) {
    this.name = name;
    this.value = value;
    this.kind = kind;
    this.isValid = isValidValue(kind, value);
  }

  get size(): number {
    return this.name.length + this.value.length + FIELD_OVERHEAD;
  }

  /** Returns `parser(value)`, and calls the same parser only once. Requests share the result, so none may change it. */
  parse<T>(parser: (value: string) => T): T {
    if (this.#parser !== parser) {
      this.#parsed = parser(this.value);
      this.#parser = parser;
    }
    return this.#parsed as T;
  }
}

function classifyName(name: string): FieldKind {
  return SPECIAL_NAMES.get(name) ?? (VALID_NAME.test(name) ? FieldKind.ORDINARY : FieldKind.FORBIDDEN);
}

function isValidValue(kind: FieldKind, value: string): boolean {
  if (kind === FieldKind.FORBIDDEN) return false;
  if (kind === FieldKind.TE) return value === 'trailers';
  if (kind === FieldKind.CONTENT_LENGTH) return /^\d{1,15}$/.test(value);
  if (kind === FieldKind.PATH && value === '') return false;
  // Three searches for one character each are several times faster than a regular expression on a long value.
  return !value.includes('\0') && !value.includes('\r') && !value.includes('\n');
}
