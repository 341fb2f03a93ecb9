import { randomBytes } from 'node:crypto';
import { Code, KilnError, TooLargeError } from '../../../../lib/errors.ts';
import { formatSize } from '../../../../lib/units.ts';
import type { WriteOutcome } from '../../blob-store.ts';
import { decodeFileValue, FILE_ID_LENGTH, type FileValue, fileValueLength } from '../file-value.ts';
import { fileFootprint } from '../footprint.ts';
import { MAX_VALUE_SIZE } from '../index/entry.ts';
import { describeKey, KeyKind, readKeySize } from '../keys.ts';
import type { ValueFileName, ValueFiles } from '../value-files.ts';
import type { AccessClock } from './access-clock.ts';
import type { KeyValue, LookupResult, StoreEngine, StoreUsage } from './engine.ts';
import type { EngineReader } from './engine-reader.ts';
import { type EngineWriter, recordFootprint } from './engine-writer.ts';
import type { SpaceManager } from './space-manager.ts';

export interface LocalEngineDeps {
  readonly engineReader: EngineReader;
  readonly engineWriter: EngineWriter;
  readonly space: SpaceManager;
  readonly files: ValueFiles;
  /** The coarse clock that gives values their access times. */
  readonly accessClock: AccessClock;
  readonly onDamage: (problem: string, lostValues: number) => void;
  readonly readUsage: () => Promise<StoreUsage>;
}

/** A file that has been begun, but not yet committed or abandoned. */
interface PendingFile {
  readonly key: Buffer;
  reservedBytes: number;
}

/** The engine as implemented in the primary process, which owns the store's directory. */
export class LocalEngine implements StoreEngine {
  readonly #deps: LocalEngineDeps;
  readonly #pendingFiles = new Map<string, PendingFile>();

  constructor(deps: LocalEngineDeps) {
    this.#deps = deps;
  }

  async hasBlobs(packedKeys: Buffer, renew: boolean): Promise<boolean[]> {
    return this.#deps.engineReader.hasBlobs(packedKeys, renew);
  }

  async get(keys: readonly Buffer[]): Promise<LookupResult[]> {
    return this.#deps.engineReader.get(keys);
  }

  async findSize(key: Buffer): Promise<number | undefined> {
    const found = await this.#deps.engineReader.readRecord(key);
    return found && readKeySize(found.record.key);
  }

  async put(values: readonly KeyValue[]): Promise<WriteOutcome[]> {
    const { engineReader, engineWriter, space, accessClock } = this.#deps;
    const now = accessClock.now();
    // A stored blob is not written again, since its key determines its bytes: `access` finds it and marks it as used.
    // Any other kind of value is replaced. A key's first byte is its kind.
    const isNew = values.map(({ key }) => key[0] !== KeyKind.BLOB || !engineReader.access(key, now));
    const sizes = values.map(({ key, data }, i) => (isNew[i] ? recordFootprint(key, data.length) : 0));
    const total = sizes.reduce((sum, size) => sum + size, 0);
    // The outcome of a value is undefined for success, or its error.
    const outcomes: WriteOutcome[] = values.map(() => undefined);
    if (total === 0) return outcomes;
    try {
      if (!space.tryReserve(total)) await space.reserve(total);
    } catch (error) {
      const failure = KilnError.from(error);
      return isNew.map((wasNew) => (wasNew ? failure : undefined));
    }
    return new Promise((resolve) => {
      let pendingBytes = total;
      values.forEach(({ key, data }, i) => {
        const size = sizes[i] as number;
        if (size === 0) return;
        // `recordWrite` returns the new value's access time. The callback runs once the write is synced or has failed.
        engineWriter.putValue(key, data, accessClock.recordWrite(size), (failure) => {
          outcomes[i] = failure;
          space.release(size);
          pendingBytes -= size;
          if (pendingBytes === 0) resolve(outcomes);
        });
      });
    });
  }

  /**
   * Reserves nothing yet. Space is reserved as bytes arrive, so an upload that only announces a huge size evicts
   * nothing.
   */
  async beginFile(key: Buffer, expectedSize: number): Promise<string> {
    if (expectedSize > MAX_VALUE_SIZE) {
      throw new TooLargeError(`a value must be under ${formatSize(MAX_VALUE_SIZE + 1)}; this limit is fixed`);
    }
    await this.#deps.space.waitOutOverrun();
    this.#deps.space.assertCanFit(expectedSize);
    const id = randomBytes(FILE_ID_LENGTH).toString('hex');
    this.#pendingFiles.set(id, { key, reservedBytes: 0 });
    return id;
  }

  async growFile(id: string, bytes: number): Promise<void> {
    const { space } = this.#deps;
    await space.reserve(bytes);
    // The file may have been abandoned while this call waited for space.
    const pending = this.#pendingFiles.get(id);
    if (pending) pending.reservedBytes += bytes;
    else space.release(bytes);
  }

  async commitFile(file: FileValue): Promise<void> {
    const { engineWriter, accessClock } = this.#deps;
    const pending = this.#pendingFiles.get(file.id);
    if (!pending) throw new KilnError(Code.ABORTED, 'the upload was abandoned; start it again');
    const needed = fileFootprint(file.size) + recordFootprint(pending.key, fileValueLength(file.size));
    await this.growFile(file.id, Math.max(0, needed - pending.reservedBytes));
    await new Promise<void>((resolve, reject) =>
      engineWriter.putFile(pending.key, file, accessClock.recordWrite(needed), (failure) => {
        if (failure) return reject(failure);
        this.#endPendingFile(file.id, pending);
        resolve();
      }),
    );
  }

  async abandonFile(id: string): Promise<void> {
    const pending = this.#pendingFiles.get(id);
    if (!pending) return;
    try {
      await this.#deps.files.remove({ key: pending.key, id });
    } finally {
      this.#endPendingFile(id, pending);
    }
  }

  /** Removes a value whose file is damaged. Returns false if the file `id` is not the key's current value. */
  async discardFile(key: Buffer, id: string, problem: string): Promise<boolean> {
    const wasCurrent = await this.#removeIf(key, (file) => file?.id === id);
    if (wasCurrent) this.#deps.onDamage(`${describeKey(key)} is damaged: ${problem}`, 1);
    return wasCurrent;
  }

  async remove(key: Buffer): Promise<void> {
    await this.#removeIf(key, () => true);
  }

  async backdate(key: Buffer, idleMs: number): Promise<void> {
    this.#deps.engineReader.backdate(key, idleMs);
  }

  usage(): Promise<StoreUsage> {
    return this.#deps.readUsage();
  }

  /** Returns whether a file is pending, or is its key's current value. */
  async isInUse({ key, id }: ValueFileName): Promise<boolean> {
    if (this.#pendingFiles.has(id)) return true;
    const found = await this.#deps.engineReader.readRecord(key);
    return found?.entry.isFile === true && decodeFileValue(found.record.body).id === id;
  }

  #endPendingFile(id: string, { reservedBytes }: PendingFile): void {
    if (this.#pendingFiles.delete(id)) this.#deps.space.release(reservedBytes);
  }

  /** Removes a key's value if `matches` accepts it. Retries if eviction moves the record while it is being read. */
  async #removeIf(key: Buffer, matches: (file: FileValue | undefined) => boolean): Promise<boolean> {
    const { engineReader, engineWriter } = this.#deps;
    for (;;) {
      const found = await engineReader.readRecord(key);
      // The index ignores the digest size in a key, so the record's key may have another size than `key`.
      if (!found?.record.key.equals(key)) return false;
      const file = found.entry.isFile ? decodeFileValue(found.record.body) : undefined;
      if (!matches(file)) return false;
      if (await engineWriter.remove(key, found.entry, file)) return true;
    }
  }
}
