import { DEFAULT_TABLE_SIZE } from './frames.ts';
import { HeaderField } from './header-field.ts';

const withValues = (name: string, ...values: string[]): HeaderField[] =>
  values.map((value) => new HeaderField(name, value));
const withoutValues = (names: string): HeaderField[] => names.split(/\s+/).map((name) => new HeaderField(name, ''));

/** The table of RFC 7541, appendix A. Its first entry has the index 1. */
export const STATIC_TABLE: readonly HeaderField[] = [
  ...withoutValues(':authority'),
  ...withValues(':method', 'GET', 'POST'),
  ...withValues(':path', '/', '/index.html'),
  ...withValues(':scheme', 'http', 'https'),
  ...withValues(':status', '200', '204', '206', '304', '400', '404', '500'),
  ...withoutValues('accept-charset'),
  ...withValues('accept-encoding', 'gzip, deflate'),
  ...withoutValues(`accept-language accept-ranges accept access-control-allow-origin age allow authorization
    cache-control content-disposition content-encoding content-language content-length content-location content-range
    content-type cookie date etag expect expires from host if-match if-modified-since if-none-match if-range
    if-unmodified-since last-modified link location max-forwards proxy-authenticate proxy-authorization range referer
    refresh retry-after server set-cookie strict-transport-security transfer-encoding user-agent vary via
    www-authenticate`),
];

/** The fields that a header block can refer to by index: the static table, then the dynamic table, newest first. */
export class HpackTable {
  /** The dynamic table, with its oldest entry first. */
  readonly #entries: HeaderField[] = [];
  #size = 0;
  #capacity = DEFAULT_TABLE_SIZE;

  at(index: number): HeaderField | undefined {
    if (index <= STATIC_TABLE.length) return STATIC_TABLE[index - 1];
    return this.#entries[this.#entries.length - (index - STATIC_TABLE.length)];
  }

  /** Adds a field, evicting the oldest ones to make room. A field that is larger than the table empties it. */
  add(field: HeaderField): void {
    this.#entries.push(field);
    this.#size += field.size;
    this.#evict();
  }

  resize(capacity: number): void {
    this.#capacity = capacity;
    this.#evict();
  }

  #evict(): void {
    while (this.#size > this.#capacity) this.#size -= (this.#entries.shift() as HeaderField).size;
  }
}
