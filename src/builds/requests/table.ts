import { parseDigestFunction } from '../../protocol/digest-function.ts';
import { ensureCapacity, TextPool } from './text-pool.ts';

/** In the order in which they are stored. Each `Uint32Array` holds numbers of texts. */
const COLUMN_TYPES = {
  start: Float64Array,
  size: Float64Array,
  sent: Float64Array,
  duration: Float32Array,
  saved: Float32Array,
  instance: Uint32Array,
  target: Uint32Array,
  mnemonic: Uint32Array,
  action: Uint32Array,
  hash: Uint32Array,
  name: Uint32Array,
  origin: Uint32Array,
  /** The `files` of a result that the build made. */
  outputs: Uint32Array,
  kind: Uint8Array,
  code: Uint8Array,
  flags: Uint8Array,
  fn: Uint8Array,
};

export type RequestColumnName = keyof typeof COLUMN_TYPES;
export type RequestColumns = { [Name in RequestColumnName]: InstanceType<(typeof COLUMN_TYPES)[Name]> };
export const REQUEST_COLUMN_NAMES = Object.keys(COLUMN_TYPES) as RequestColumnName[];

/** A build's requests, by column, so that a scan of half a million takes milliseconds. Rows are only ever added. */
export class RequestTable {
  length: number;
  readonly columns: RequestColumns;
  readonly texts: TextPool;
  /** The chunks of the journal that are in it. */
  readonly chunkIds = new Set<string>();

  constructor(length = 0, texts = new TextPool()) {
    this.length = length;
    this.texts = texts;
    this.columns = Object.fromEntries(
      REQUEST_COLUMN_NAMES.map((name) => [name, new COLUMN_TYPES[name](length)]),
    ) as RequestColumns;
  }

  get byteLength(): number {
    return REQUEST_COLUMN_NAMES.reduce((sum, name) => sum + this.columns[name].byteLength, this.texts.byteLength);
  }

  /** Returns the number of a new row of zeros. */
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

  /** As `formatDigest` writes it, or empty for a request that has none. */
  getDigest(row: number): string {
    const fn = parseDigestFunction(this.getNumber('fn', row));
    return fn ? `${fn.inferred ? '' : `${fn.name}/`}${this.getText('hash', row)}/${this.getNumber('size', row)}` : '';
  }
}
