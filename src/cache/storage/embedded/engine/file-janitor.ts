import { forEachConcurrently } from '../../../../lib/async/batches.ts';
import type { Logger } from '../../../../lib/telemetry/log.ts';
import { MINUTE } from '../../../../lib/units.ts';
import type { FileValue } from '../file-value.ts';
import { fileFootprint } from '../footprint.ts';
import type { ValueFileName, ValueFiles } from '../value-files.ts';

/** A file that has been removed from the index, but still takes disk space. */
export interface RetiredFile extends ValueFileName {
  readonly footprint: number;
}

const MAX_CONCURRENT_REMOVALS = 2;
const MIN_SWEEP_INTERVAL = MINUTE;

/**
 * Deletes value files that are not in the index, and accounts for their disk space until they are gone. A caller names
 * the files that it knows of. A sweep, which lists every file and looks it up in the index, finds the rest.
 */
export class FileJanitor {
  readonly #files: ValueFiles;
  readonly #log: Logger;
  readonly #retiredIds = new Set<string>();
  #bytes = 0;
  #needsSweep = false;
  #sweptAt = performance.now();

  constructor(files: ValueFiles, log: Logger) {
    this.#files = files;
    this.#log = log;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** Marks a file for deletion. The caller must pass the result to `remove`, and until then sweeps skip the file. */
  retire(key: Buffer, { id, size }: Pick<FileValue, 'id' | 'size'>): RetiredFile {
    const footprint = fileFootprint(size);
    this.#retiredIds.add(id);
    this.#bytes += footprint;
    // The key is copied because it may be a view of a much larger buffer that was read from the log.
    return { key: Buffer.from(key), id, footprint };
  }

  /** Deletes retired files. It never rejects: a file that cannot be deleted only wastes space until the next sweep. */
  remove(retired: readonly RetiredFile[]): Promise<void> {
    return forEachConcurrently(retired, MAX_CONCURRENT_REMOVALS, async (file) => {
      await this.#files.remove(file).catch((error) => this.#onFailure(error));
      this.#retiredIds.delete(file.id);
      this.#bytes -= file.footprint;
    });
  }

  /** Schedules a sweep. Call it when a file may have lost its record. */
  requestSweep(): void {
    this.#needsSweep = true;
  }

  get isSweepDue(): boolean {
    return this.#needsSweep && performance.now() - this.#sweptAt > MIN_SWEEP_INTERVAL;
  }

  /**
   * Deletes orphaned files, such as the unfinished uploads and evicted values that a crash leaves. It never rejects.
   */
  async sweep(isInUse: (file: ValueFileName) => Promise<boolean>, signal: AbortSignal): Promise<void> {
    this.#needsSweep = false;
    // This keeps `isSweepDue` false until the sweep ends.
    this.#sweptAt = Number.POSITIVE_INFINITY;
    try {
      for await (const file of this.#files.list()) {
        if (signal.aborted) return;
        if (!(await isInUse(file)) && !this.#retiredIds.has(file.id)) await this.#files.remove(file);
      }
    } catch (error) {
      this.#onFailure(error);
    } finally {
      this.#sweptAt = performance.now();
    }
  }

  #onFailure(error: unknown): void {
    this.#log.warn({ err: error }, "cannot remove the store's unused files; Kiln will try again");
    this.requestSweep();
  }
}
