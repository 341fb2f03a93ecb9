import { parseDigestFunction } from '../../protocol/digest-function.ts';
import { grown, TextPool } from './text-pool.ts';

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

export type ColumnName = keyof typeof COLUMN_TYPES;
export type Columns = { [Name in ColumnName]: InstanceType<(typeof COLUMN_TYPES)[Name]> };
export const COLUMN_NAMES = Object.keys(COLUMN_TYPES) as ColumnName[];

/** A build's requests, by column, so that a scan of half a million takes milliseconds. Rows are only ever added. */
export class RequestTable {
  length: number;
  readonly columns: Columns;
  readonly texts: TextPool;
  /** The chunks of the journal that are in it. */
  readonly chunks = new Set<string>();

  constructor(length = 0, texts = new TextPool()) {
    this.length = length;
    this.texts = texts;
    this.columns = Object.fromEntries(COLUMN_NAMES.map((name) => [name, new COLUMN_TYPES[name](length)])) as Columns;
  }

  get byteLength(): number {
    return COLUMN_NAMES.reduce((sum, name) => sum + this.columns[name].byteLength, this.texts.byteLength);
  }

  /** Returns the number of a new row of zeros. */
  addRow(): number {
    if (this.length === this.columns.start.length) {
      for (const name of COLUMN_NAMES)
        Object.assign(this.columns, { [name]: grown(this.columns[name], this.length + 256) });
    }
    return this.length++;
  }

  number(column: ColumnName, row: number): number {
    return this.columns[column][row] as number;
  }

  text(column: ColumnName, row: number): string {
    return this.texts.get(this.number(column, row));
  }

  /** As `formatDigest` writes it, or empty for a request that has none. */
  digest(row: number): string {
    const fn = parseDigestFunction(this.number('fn', row));
    return fn ? `${fn.inferred ? '' : `${fn.name}/`}${this.text('hash', row)}/${this.number('size', row)}` : '';
  }
}
