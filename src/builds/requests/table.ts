import { RequestKind } from '../../cache/services/request-observer.ts';
import { parseDigestFunction } from '../../protocol/digest-function.ts';
import { ensureCapacity, TextPool } from './text-pool.ts';

/**
 * The order of the columns is part of the stored format, so a new one goes last. Each `Uint32Array` holds ids in the
 * table's `TextPool`.
 */
export const REQUEST_COLUMN_TYPES = {
  /** When the call began, in milliseconds since the Unix epoch. */
  start: Float64Array,
  /** The digest's size or, for a FindMissingBlobs call, the number of digests. */
  size: Float64Array,
  /** The bytes transferred or, for a FindMissingBlobs call, the number of missing digests. */
  sent: Float64Array,
  /** How long the call took, in milliseconds. */
  duration: Float32Array,
  /** The execution time that a cache hit saved, in milliseconds. */
  saved: Float32Array,
  instance: Uint32Array,
  target: Uint32Array,
  mnemonic: Uint32Array,
  /** The `action_id` of the call's `RequestMetadata`. */
  action: Uint32Array,
  /** The hash of the digest that the request is about. */
  hash: Uint32Array,
  /** The blob's file name, or the path of the result's first output. */
  name: Uint32Array,
  /** For a cache hit, the invocation that wrote the result. */
  origin: Uint32Array,
  /** The outputs of a result that the build produced, as lines that `parseFileLines` reads. */
  outputs: Uint32Array,
  /** A `RequestKind`. */
  kind: Uint8Array,
  /** The gRPC status code. */
  code: Uint8Array,
  /** The bits of `RequestFlag`. */
  flags: Uint8Array,
  /** The digest function's number in the protocol, or 0 for a request with no digest. */
  fn: Uint8Array,
  /** An execution's times, as the text that `parseExecutionTimes` reads. */
  execution: Uint32Array,
};

export type RequestColumnName = keyof typeof REQUEST_COLUMN_TYPES;
export type RequestColumns = { [Name in RequestColumnName]: InstanceType<(typeof REQUEST_COLUMN_TYPES)[Name]> };
export const REQUEST_COLUMN_NAMES = Object.keys(REQUEST_COLUMN_TYPES) as RequestColumnName[];

/** The requests that a table is to hold. Those about actions are a small part of a build's, and need far less memory. */
export type RequestScope = 'all' | 'actions';

export function isActionRequest(kind: RequestKind): boolean {
  return kind === RequestKind.READ_RESULT || kind === RequestKind.WRITE_RESULT || kind === RequestKind.EXECUTE;
}

/** Holds a build's requests in one typed array per column, which makes scans fast. Rows are only ever appended. */
export class RequestTable {
  length: number;
  readonly columns: RequestColumns;
  readonly texts: TextPool;
  /** The ids of the journal chunks, which are batches of recorded requests, that have been added to the table. */
  readonly chunkIds = new Set<string>();

  constructor(length = 0, texts = new TextPool()) {
    this.length = length;
    this.texts = texts;
    this.columns = Object.fromEntries(
      REQUEST_COLUMN_NAMES.map((name) => [name, new REQUEST_COLUMN_TYPES[name](length)]),
    ) as RequestColumns;
  }

  get byteLength(): number {
    return REQUEST_COLUMN_NAMES.reduce((sum, name) => sum + this.columns[name].byteLength, this.texts.byteLength);
  }

  /** Appends a row of zeros and returns its number. This may replace the arrays in `columns`. */
  addRow(): number {
    if (this.length === this.columns.start.length) {
      for (const name of REQUEST_COLUMN_NAMES)
        Object.assign(this.columns, { [name]: ensureCapacity(this.columns[name], this.length + 256) });
    }
    return this.length++;
  }

  getNumber(column: RequestColumnName, row: number): number {
    return this.columns[column][row] as number;
  }

  getText(column: RequestColumnName, row: number): string {
    return this.texts.get(this.getNumber(column, row));
  }

  /** Returns a request's digest in the format of `formatDigest`, or the empty string if it has none. */
  getDigest(row: number): string {
    const fn = parseDigestFunction(this.getNumber('fn', row));
    if (!fn) return '';
    // A digest names its function only if the hash's length does not imply it.
    const prefix = fn.inferred ? '' : `${fn.name}/`;
    return `${prefix}${this.getText('hash', row)}/${this.getNumber('size', row)}`;
  }
}
