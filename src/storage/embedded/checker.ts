import { fromBinary } from '@bufbuild/protobuf';
import { inBatches } from '../../core/batches.ts';
import { concat } from '../../core/bytes.ts';
import { digestOfStream, formatDigest } from '../../core/digest.ts';
import { KilnError } from '../../core/errors.ts';
import { attempt } from '../../core/outcomes.ts';
import { ActionResultSchema } from '../../proto/reapi.ts';
import { readChecked } from './checked-reads.ts';
import { DamageError, unseal } from './checksums.ts';
import { Contents } from './contents.ts';
import { decodeEntry, ENTRY_SIZE, type Entry, encodeStamp } from './entry.ts';
import { describeKey, Kind, parseKey } from './keys.ts';
import type { Tables } from './tables.ts';
import type { ValueFiles } from './value-files.ts';

export interface CheckOptions {
  readonly repair: boolean;
  readonly onProblem: (problem: string) => void;
}

export interface CheckCounts {
  /** Those that are whole. */
  values: number;
  bytes: number;
  problems: number;
}

const ROWS_AT_ONCE = { maxCount: 1000 };

/**
 * Reads all of a store that nobody else has open, and holds each value against its checksums and its hash, and each
 * table against the others. None of that counts as a use. It keeps every value's id in memory.
 */
export class Checker {
  readonly #tables: Tables;
  readonly #contents: Contents;
  readonly #files: ValueFiles;
  readonly #options: CheckOptions;
  readonly #counts: CheckCounts = { values: 0, bytes: 0, problems: 0 };
  /** Of every entry, by the last digit, since one set takes only 16 million. */
  readonly #ids = new Map<string, Set<string>>();
  readonly #mends: (() => void)[] = [];
  #fileBytes = 0;

  constructor(tables: Tables, files: ValueFiles, options: CheckOptions) {
    this.#tables = tables;
    this.#contents = new Contents(tables.contents);
    this.#files = files;
    this.#options = options;
  }

  async run(): Promise<CheckCounts> {
    const { entries, recency, contents, counters } = this.#tables;
    const counted = counters.get('fileBytes') ?? 0;
    let listed = 0;
    await this.#each(entries.getRange(), async ({ key, value }) => {
      const entry = value.length === ENTRY_SIZE ? decodeEntry(value) : undefined;
      listed += entry?.fileBytes ?? 0;
      await this.#checkEntry(key, entry);
    });
    await this.#each(recency.getRange(), ({ key: stamp, value: key }) => {
      const entry = key.length > 0 ? entries.get(key) : undefined;
      if (entry?.subarray(0, stamp.length).equals(stamp)) return;
      this.#found('the order of eviction names a value that is gone', () => recency.removeSync(stamp));
    });
    await this.#each(contents.getKeys(), (piece) => {
      const id = piece.toString('hex', 0, piece.length - 4);
      if (!this.#idsLike(id).has(id))
        this.#found(`the contents ${id} belong to no value`, () => contents.removeSync(piece));
    });
    if (counted !== listed) this.#found(`the files are counted as ${counted} bytes, and take ${listed}`);
    if (!this.#options.repair) return this.#counts;
    await this.#tables.change(() => counters.putSync('fileBytes', this.#fileBytes));
    // A file that no value has is no problem: a crash leaves them, and a server removes them as it starts.
    for await (const id of this.#files.ids()) if (!this.#contents.has(id)) await this.#files.remove([id]);
    return this.#counts;
  }

  async #checkEntry(key: Buffer, entry: Entry | undefined): Promise<void> {
    const { entries, recency } = this.#tables;
    if (entry) this.#idsLike(entry.id).add(entry.id);
    const damage = entry ? await this.#damageTo(key, entry) : 'its entry is malformed';
    if (damage || !entry) {
      this.#found(`${describeKey(key)} is damaged: ${damage}`, () => {
        entries.removeSync(key);
        if (!entry) return;
        this.#contents.remove(entry.id);
        if (recency.get(encodeStamp(entry.stamp))?.equals(key)) recency.removeSync(encodeStamp(entry.stamp));
      });
      return;
    }
    this.#counts.values++;
    this.#counts.bytes += entry.size;
    this.#fileBytes += entry.fileBytes;
    const stamp = encodeStamp(entry.stamp);
    if (!recency.get(stamp)?.equals(key))
      this.#found(`${describeKey(key)} would never be evicted`, () => recency.putSync(stamp, key));
  }

  /** A failure to read that may pass, such as a missing permission, is thrown, and costs no value its place. */
  async #damageTo(key: Buffer, entry: Entry): Promise<string | undefined> {
    const parsed = parseKey(key);
    if (!parsed) return 'its key is malformed';
    try {
      const { kind, digest } = parsed;
      if (kind === Kind.ACTION_RESULT) {
        const bytes = await concat(this.#read(key, entry));
        return attempt(() => fromBinary(ActionResultSchema, bytes)) instanceof KilnError
          ? 'it is not a result'
          : undefined;
      }
      const found = await digestOfStream(digest.fn, this.#read(key, entry));
      if (kind !== Kind.BLOB) return found.size === entry.size ? undefined : `it has ${found.size} bytes`;
      return formatDigest(found) === formatDigest(digest) ? undefined : `its bytes are ${formatDigest(found)}`;
    } catch (error) {
      if (error instanceof DamageError) return error.message;
      throw error;
    }
  }

  async *#read(key: Buffer, { id, size, fileBytes }: Entry): AsyncGenerator<Uint8Array> {
    const contents = this.#contents.get(id);
    if (!contents) throw new DamageError('its contents are gone');
    if (fileBytes === 0) return yield unseal(key, contents);
    await using file = await this.#files.open(id);
    if (!file) throw new DamageError('its file is gone');
    yield* readChecked(file, { key, size, checksums: contents }, { start: 0, end: size });
  }

  /** Mends are committed a batch at a time, and before the next table is read. */
  async #each<Row>(rows: Iterable<Row>, check: (row: Row) => Promise<void> | void): Promise<void> {
    for (const batch of inBatches(rows, ROWS_AT_ONCE)) {
      for (const row of batch) await check(row);
      const mends = this.#mends.splice(0);
      if (mends.length === 0) continue;
      await this.#tables.change(() => {
        for (const mend of mends) mend();
      });
    }
  }

  #found(problem: string, mend?: () => void): void {
    this.#counts.problems++;
    this.#options.onProblem(problem);
    if (mend && this.#options.repair) this.#mends.push(mend);
  }

  #idsLike(id: string): Set<string> {
    const ids = this.#ids.get(id.slice(-1)) ?? new Set();
    this.#ids.set(id.slice(-1), ids);
    return ids;
  }
}
