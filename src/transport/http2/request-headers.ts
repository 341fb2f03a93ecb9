import { quote } from '../../lib/errors.ts';
import { FieldKind, HeaderField } from './header-field.ts';

/** A field's `kind` is a bit flag for a header that HTTP/2 treats specially. These constants are sets of kinds. */
const REQUIRED = FieldKind.METHOD | FieldKind.SCHEME | FieldKind.PATH;
const PSEUDO = REQUIRED | FieldKind.AUTHORITY;

/** The headers of a request. There are only about ten, so a linear search is cheaper than building a map. */
export class RequestHeaders {
  readonly fields: readonly HeaderField[];

  constructor(fields: readonly HeaderField[]) {
    this.fields = fields;
  }

  /** Finds a header. The values of a repeated one are joined by commas, except that the first `authorization` wins. */
  field(name: string): HeaderField | undefined {
    let found: HeaderField | undefined;
    for (const field of this.fields) {
      // Comparing the lengths first rejects most fields without a string comparison.
      if (field.name.length !== name.length || field.name !== name) continue;
      if (found) return name === 'authorization' ? found : this.#join(name);
      found = field;
    }
    return found;
  }

  get(name: string): string | undefined {
    return this.field(name)?.value;
  }

  /** Returns all headers by name, with the same values that `get` returns. */
  toObject(): Record<string, string> {
    const values = new Map<string, string>();
    for (const { name, value } of this.fields) {
      const earlier = values.get(name);
      if (earlier === undefined) values.set(name, value);
      else if (name !== 'authorization') values.set(name, `${earlier}, ${value}`);
    }
    return Object.fromEntries(values);
  }

  #join(name: string): HeaderField {
    const values = this.fields.filter((field) => field.name === name).map(({ value }) => value);
    return new HeaderField(name, values.join(', '));
  }
}

/** Returns why a request's headers are malformed (RFC 9113, section 8.3), or undefined if they are valid. */
export function checkRequestHeaders(fields: readonly HeaderField[]): string | undefined {
  let seen = 0;
  let isPastPseudo = false;
  for (const { name, kind, isValid } of fields) {
    if (!isValid) return `the header ${quote(name)} is not allowed, or not with that value`;
    if ((kind & PSEUDO) === 0) isPastPseudo = true;
    else if (isPastPseudo) return `the pseudo-header ${name} comes after a regular header`;
    // Of the headers that have a kind of their own, only `te` may be repeated. An ordinary header's kind is 0.
    if (seen & kind & ~FieldKind.TE) return `${name} is repeated`;
    seen |= kind;
  }
  return (seen & REQUIRED) === REQUIRED ? undefined : 'one of :method, :scheme and :path is missing';
}

export function areValidTrailers(fields: readonly HeaderField[]): boolean {
  return fields.every(({ kind, isValid }) => isValid && (kind & PSEUDO) === 0);
}
