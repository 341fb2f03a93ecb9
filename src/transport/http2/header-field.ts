/** The meaning that a header name has for HTTP/2 itself. The values are bit flags, so a number can hold a set. */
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

/** A valid name is visible ASCII, with no colon and no uppercase letter. */
const VALID_NAME = /^[!-9;-@[-~]+$/;
/** HPACK adds this overhead to the lengths of the name and value to get a field's size. */
const FIELD_OVERHEAD = 32;

/**
 * One header. A field in HPACK's table is the same object in every request that refers to it, so it is validated only
 * once, and it caches its parsed value.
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

  /** Returns `parser(value)`, cached for the latest parser. Requests share the result, so they must not modify it. */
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
  // On a long value, three single-character searches are faster than one regular expression.
  return !value.includes('\0') && !value.includes('\r') && !value.includes('\n');
}
