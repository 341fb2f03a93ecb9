import { randomBytes } from 'node:crypto';
import { Code, KilnError, TooLargeError } from '../../../../lib/errors.ts';
import { formatSize } from '../../../../lib/units.ts';
import type { WriteOutcome } from '../../blob-store.ts';
import { decodeFileValue, FILE_ID_LENGTH, type FileValue, fileValueLength } from '../file-value.ts';
import { fileFootprint } from '../footprint.ts';
import { MAX_VALUE_SIZE } from '../index/entry.ts';
import { describeKey, Kind, sizeInKey } from '../keys.ts';
import type { FileName, ValueFiles } from '../value-files.ts';
import type { Engine, KeyValue, Lookup, StoreUsage } from './engine.ts';
import type { Lookups } from './lookups.ts';
import type { Space } from './space.ts';
import { spaceForRecord, type Updates } from './updates.ts';
import type { UseClock } from './use-clock.ts';

export interface LocalEngineDeps {
  readonly lookups: Lookups;
  readonly updates: Updates;
  readonly space: Space;
  readonly files: ValueFiles;
  readonly useClock: UseClock;
  readonly onDamage: (problem: string, lostValues: number) => void;
  readonly readUsage: () => Promise<StoreUsage>;
}

/** A file that is being written. */
interface Draft {
  readonly key: Buffer;
  claimed: number;
}

/** The engine in the process that owns the store's directory. */
export class LocalEngine implements Engine {
  readonly #deps: LocalEngineDeps;
  readonly #drafts = new Map<string, Draft>();

  constructor(deps: LocalEngineDeps) {
    this.#deps = deps;
  }

  async hasBlobs(packedKeys: Buffer): Promise<boolean[]> {
    return this.#deps.lookups.hasBlobs(packedKeys);
  }

  async get(keys: readonly Buffer[]): Promise<Lookup[]> {
    return this.#deps.lookups.get(keys);
  }

  async findSize(key: Buffer): Promise<number | undefined> {
    const found = await this.#deps.lookups.readRecord(key);
    return found && sizeInKey(found.record.key);
  }

  async put(values: readonly KeyValue[]): Promise<WriteOutcome[]> {
    const { lookups, updates, space, useClock } = this.#deps;
    const now = useClock.now();
    const isNew = values.map(({ key }) => key[0] !== Kind.BLOB || !lookups.use(key, now));
    const sizes = values.map(({ key, data }, place) => (isNew[place] ? spaceForRecord(key, data.length) : 0));
    const total = sizes.reduce((sum, size) => sum + size, 0);
    const outcomes: WriteOutcome[] = values.map(() => undefined);
    if (total === 0) return outcomes;
    try {
      if (!space.tryClaim(total)) await space.claim(total);
    } catch (error) {
      const failure = KilnError.from(error);
      return isNew.map((wasNew) => (wasNew ? failure : undefined));
    }
    return new Promise((resolve) => {
      let unsettled = total;
      values.forEach(({ key, data }, place) => {
        const size = sizes[place] as number;
        if (size === 0) return;
        updates.putValue(key, data, useClock.noteWrite(size), (failure) => {
          outcomes[place] = failure;
          space.release(size);
          unsettled -= size;
          if (unsettled === 0) resolve(outcomes);
        });
      });
    });
  }

  /** Space is claimed as bytes arrive, so an upload that only announces a huge size evicts nothing. */
  async beginFile(key: Buffer, expectedSize: number): Promise<string> {
    if (expectedSize > MAX_VALUE_SIZE)
      throw new TooLargeError(`a value must be under ${formatSize(MAX_VALUE_SIZE + 1)}`);
    this.#deps.space.checkAttainable(expectedSize);
    const id = randomBytes(FILE_ID_LENGTH).toString('hex');
    this.#drafts.set(id, { key, claimed: 0 });
    return id;
  }

  async growFile(id: string, bytes: number): Promise<void> {
    const { space } = this.#deps;
    await space.claim(bytes);
    const draft = this.#drafts.get(id);
    if (draft) draft.claimed += bytes;
    else space.release(bytes);
  }

  async commitFile(file: FileValue): Promise<void> {
    const { updates, useClock } = this.#deps;
    const draft = this.#drafts.get(file.id);
    if (!draft) throw new KilnError(Code.ABORTED, 'the upload was dropped; start it again');
    const needed = fileFootprint(file.size) + spaceForRecord(draft.key, fileValueLength(file.size));
    await this.growFile(file.id, Math.max(0, needed - draft.claimed));
    await new Promise<void>((resolve, reject) =>
      updates.putFile(draft.key, file, useClock.noteWrite(needed), (failure) => {
        if (failure) return reject(failure);
        this.#endDraft(file.id, draft);
        resolve();
      }),
    );
  }

  async abandonFile(id: string): Promise<void> {
    const draft = this.#drafts.get(id);
    if (!draft) return;
    try {
      await this.#deps.files.remove({ key: draft.key, id });
    } finally {
      this.#endDraft(id, draft);
    }
  }

  async discardFile(key: Buffer, id: string, problem: string): Promise<boolean> {
    const wasCurrent = await this.#removeIf(key, (file) => file?.id === id);
    if (wasCurrent) this.#deps.onDamage(`${describeKey(key)} is damaged: ${problem}`, 1);
    return wasCurrent;
  }

  async remove(key: Buffer): Promise<void> {
    await this.#removeIf(key, () => true);
  }

  usage(): Promise<StoreUsage> {
    return this.#deps.readUsage();
  }

  /** Says whether a file is being written, or is its key's value. */
  async isInUse({ key, id }: FileName): Promise<boolean> {
    if (this.#drafts.has(id)) return true;
    const found = await this.#deps.lookups.readRecord(key);
    return found?.entry.isFile === true && decodeFileValue(found.record.body).id === id;
  }

  #endDraft(id: string, { claimed }: Draft): void {
    if (this.#drafts.delete(id)) this.#deps.space.release(claimed);
  }

  /** Looks again if eviction moves the record while it is being read. */
  async #removeIf(key: Buffer, matches: (file: FileValue | undefined) => boolean): Promise<boolean> {
    const { lookups, updates } = this.#deps;
    for (;;) {
      const found = await lookups.readRecord(key);
      if (!found?.record.key.equals(key)) return false;
      const file = found.entry.isFile ? decodeFileValue(found.record.body) : undefined;
      if (!matches(file)) return false;
      if (await updates.remove(key, found.entry, file)) return true;
    }
  }
}
