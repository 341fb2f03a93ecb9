import { quote } from '../../lib/errors.ts';
import { FieldKind, HeaderField } from './header-field.ts';

const REQUIRED = FieldKind.METHOD | FieldKind.SCHEME | FieldKind.PATH;
const PSEUDO = REQUIRED | FieldKind.AUTHORITY;

/** The headers of a request. A request has about ten, so a search is cheaper than building a map. */
export class RequestHeaders {
  readonly fields: readonly HeaderField[];

  constructor(fields: readonly HeaderField[]) {
    this.fields = fields;
  }

  /** Finds a header. The values of a repeated one are joined by commas, except that the first `authorization` wins. */
  field(name: string): HeaderField | undefined {
    let found: HeaderField | undefined;
    for (const field of this.fields) {
      if (field.name.length !== name.length || field.name !== name) continue;
      if (found) return name === 'authorization' ? found : this.#join(name);
      found = field;
    }
    return found;
  }

  get(name: string): string | undefined {
    return this.field(name)?.value;
  }

  /** Every header by its name, with the values that `get` gives. */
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

/** Says what makes a request's headers malformed (RFC 9113, section 8.3), if anything does. */
export function checkRequestHeaders(fields: readonly HeaderField[]): string | undefined {
  let seen = 0;
  let isPastPseudo = false;
  for (const { name, kind, isValid } of fields) {
    if (!isValid) return `the header ${quote(name)} is not allowed, or not with that value`;
    if ((kind & PSEUDO) === 0) isPastPseudo = true;
    else if (isPastPseudo) return `${name} comes after an ordinary header`;
    if (seen & kind & ~FieldKind.TE) return `${name} is repeated`;
    seen |= kind;
  }
  return (seen & REQUIRED) === REQUIRED ? undefined : 'one of :method, :scheme and :path is missing';
}

export function areValidTrailers(fields: readonly HeaderField[]): boolean {
  return fields.every(({ kind, isValid }) => isValid && (kind & PSEUDO) === 0);
}
