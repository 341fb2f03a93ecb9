import { open, readFile } from 'node:fs/promises';
import { readFileRange } from '../../../lib/fs/files.ts';
import { KiB, MiB } from '../../../lib/units.ts';
import type { ChunkedDisk } from '../../snapshots/chunked-disk.ts';
import { MEMORY_PAGE_SIZE, SNAPSHOT_CHUNK_SIZE } from '../../snapshots/chunks.ts';

/* /proc/PID/pagemap has 8 bytes for each page of a process. These flags are in the last of them. */
const ENTRY_SIZE = 8;
const PAGE_IS_PRESENT = 0x80;
const PAGE_IS_SWAPPED = 0x40;
const PAGE_IS_FROM_FILE = 0x20;
/** The page map is read for this much memory at a time. */
const WINDOW_SIZE = 256 * MiB;
/** Some memory that a guest's kernel uses is all zeros, and so in no chunk. This is a guess at how much. */
const USED_ZEROS_ALLOWANCE = 128 * MiB;

/**
 * The memory of a running guest, and its copy in chunks.
 *
 * A resumed QEMU maps the chunks privately, as a file. A page is fetched when the guest first touches it, and the
 * host's kernel copies it when the guest first writes to it, so writes cost no I/O. A guest that has booted has plain
 * anonymous memory. In both cases, the pages that the guest has written are QEMU's anonymous pages.
 *
 * Every read of /proc is asynchronous. It may wait for a page fault in QEMU, which in turn waits for this process.
 */
export class GuestMemory {
  readonly #chunks: ChunkedDisk;
  readonly #pid: number;
  readonly #address: number;
  readonly #isMapped: boolean;

  /** Finds the guest's memory in QEMU, by its size. `isMapped` says whether QEMU has mapped `chunks`. */
  static async find(chunks: ChunkedDisk, pid: number, isMapped: boolean): Promise<GuestMemory> {
    const maps = await readFile(`/proc/${pid}/maps`, 'utf8');
    const [mapping, ...others] = [...maps.matchAll(/^([\da-f]+)-([\da-f]+) rw-p /gm)]
      .map(([, start, end]) => ({ start: Number(`0x${start}`), end: Number(`0x${end}`) }))
      .filter(({ start, end }) => end - start === chunks.size);
    if (!mapping || others.length > 0) throw new Error("cannot find the guest's memory in QEMU");
    return new GuestMemory(chunks, pid, mapping.start, isMapped);
  }

  private constructor(chunks: ChunkedDisk, pid: number, address: number, isMapped: boolean) {
    this.#chunks = chunks;
    this.#pid = pid;
    this.#address = address;
    this.#isMapped = isMapped;
  }

  /** Returns the memory that QEMU holds, apart from pages of files, which the host can take back. */
  async measureResidentBytes(): Promise<number> {
    const [, resident = 0] = /^RssAnon:\s*(\d+) kB/m.exec(await readFile(`/proc/${this.#pid}/status`, 'utf8')) ?? [];
    return Number(resident) * KiB;
  }

  /** Estimates how much of the guest's `freeBytes` holds data that it wrote since it started here. */
  async estimateStaleBytes(freeBytes: number): Promise<number> {
    let written = 0;
    let filled = 0;
    for await (const { offset, writtenPages } of this.#scan()) {
      written += writtenPages * MEMORY_PAGE_SIZE;
      filled += this.#isMapped && this.#chunks.hasData(offset) ? SNAPSHOT_CHUNK_SIZE : writtenPages * MEMORY_PAGE_SIZE;
    }
    return Math.min(written, filled - (this.#chunks.size - freeBytes) + (this.#isMapped ? USED_ZEROS_ALLOWANCE : 0));
  }

  /** Brings the chunks up to date with a paused guest's memory. */
  async copyToChunks(): Promise<void> {
    const memory = await open(`/proc/${this.#pid}/mem`);
    await using _ = { [Symbol.asyncDispose]: () => memory.close() };
    for await (const { offset, writtenPages } of this.#scan()) {
      if (writtenPages > 0) {
        const data = await readFileRange(memory, this.#address + offset, SNAPSHOT_CHUNK_SIZE);
        const before = await this.#chunks.read(offset, SNAPSHOT_CHUNK_SIZE);
        if (!before.equals(data)) await this.#chunks.write(offset, data);
      }
      // Anonymous memory with no pages is unused, or the balloon has given it back.
      else if (!this.#isMapped) await this.#chunks.discard(offset, SNAPSHOT_CHUNK_SIZE);
    }
  }

  /** Yields each chunk's offset, with the number of its pages that the guest has written. */
  async *#scan(): AsyncGenerator<{ offset: number; writtenPages: number }> {
    const pageMap = await open(`/proc/${this.#pid}/pagemap`);
    await using _ = { [Symbol.asyncDispose]: () => pageMap.close() };
    const toEntryBytes = (bytes: number): number => (bytes / MEMORY_PAGE_SIZE) * ENTRY_SIZE;
    for (let window = 0; window < this.#chunks.size; window += WINDOW_SIZE) {
      const size = Math.min(WINDOW_SIZE, this.#chunks.size - window);
      const entries = await readFileRange(pageMap, toEntryBytes(this.#address + window), toEntryBytes(size));
      for (let start = 0; start < size; start += SNAPSHOT_CHUNK_SIZE) {
        const chunkEntries = entries.subarray(toEntryBytes(start), toEntryBytes(start + SNAPSHOT_CHUNK_SIZE));
        yield { offset: window + start, writtenPages: countAnonymousPages(chunkEntries) };
      }
    }
  }
}

function countAnonymousPages(entries: Uint8Array): number {
  let count = 0;
  for (let at = ENTRY_SIZE - 1; at < entries.length; at += ENTRY_SIZE) {
    const flags = entries[at] as number;
    if (flags & (PAGE_IS_PRESENT | PAGE_IS_SWAPPED) && !(flags & PAGE_IS_FROM_FILE)) count++;
  }
  return count;
}
