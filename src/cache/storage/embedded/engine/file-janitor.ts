import { forEachConcurrently } from '../../../../core/batches.ts';
import type { Logger } from '../../../../telemetry/log.ts';
import type { FileValue } from '../file-value.ts';
import { fileFootprint } from '../footprint.ts';
import type { FileName, ValueFiles } from '../value-files.ts';

/** A file that has left the index, and still takes disk space. */
export interface RetiredFile extends FileName {
  readonly footprint: number;
}

const REMOVALS_AT_ONCE = 2;

/** Deletes the files that the index does not list, and counts their space until they are gone. */
export class FileJanitor {
  /** This is set when files may have lost their records: at a start, and after damage. */
  needsSweep = true;
  readonly #files: ValueFiles;
  readonly #log: Logger;
  readonly #retiredIds = new Set<string>();
  #bytes = 0;

  constructor(files: ValueFiles, log: Logger) {
    this.#files = files;
    this.#log = log;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** The caller must pass the result to `remove` or `forget`. Until then a sweep leaves the file alone. */
  retire(key: Buffer, { id, size }: Pick<FileValue, 'id' | 'size'>): RetiredFile {
    const footprint = fileFootprint(size);
    this.#retiredIds.add(id);
    this.#bytes += footprint;
    return { key: Buffer.from(key), id, footprint };
  }

  /** It never fails: a file that cannot be deleted costs only space, until a sweep finds it. */
  remove(retired: readonly RetiredFile[]): Promise<void> {
    return forEachConcurrently(retired, REMOVALS_AT_ONCE, async (file) => {
      await this.#files
        .remove(file)
        .catch((error) => this.#log.warn({ err: error }, 'cannot remove a file of the store'));
      this.forget(file);
    });
  }

  forget({ id, footprint }: RetiredFile): void {
    this.#retiredIds.delete(id);
    this.#bytes -= footprint;
  }

  /** Removes what a crash leaves behind: unfinished uploads, and the files of evicted values. */
  async sweep(isInUse: (file: FileName) => Promise<boolean>, signal: AbortSignal): Promise<void> {
    this.needsSweep = false;
    for await (const file of this.#files.list()) {
      if (signal.aborted) return;
      if (!(await isInUse(file)) && !this.#retiredIds.has(file.id)) await this.#files.remove(file);
    }
  }
}
