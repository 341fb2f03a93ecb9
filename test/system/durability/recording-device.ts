import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { expect } from 'vitest';
import { serveNbd } from '../../../src/ci/snapshots/nbd.ts';
import { tempDir } from '../../support/scope.ts';

const SECTOR = 512;
const BLOCK = 4096;
/** A flush takes this long, so that a reply that does not wait for one reaches its client first. */
const FLUSH_MS = 4;

/** What a device may do with a write that it has not flushed when the power fails. Each yields the parts that it keeps. */
export const CACHE_BEHAVIOURS = {
  'drops every unflushed write': () => [],
  'keeps some unflushed writes': (write, random) => (random.oneIn(2) ? [write] : []),
  'keeps some unflushed sectors': (write, random) => splitIntoSectors(write).filter(() => !random.oneIn(8)),
  'keeps every unflushed write': (write) => [write],
};

/**
 * A block device in memory with a volatile write cache. It records each write and flush, and can afterwards produce the
 * contents that a power cut at any point of that record would have left.
 */
export class RecordingDevice {
  #initial;
  #current;
  /** An event is a write, `{ offset, data }`, or a completed flush, `{ covers }`, which counts the events before it began. */
  #events = [];

  constructor(image) {
    this.#initial = readFileSync(image);
    this.#current = Buffer.from(this.#initial);
    this.size = this.#initial.length;
  }

  /** The number of events so far. The tests use it as their clock. */
  get position() {
    return this.#events.length;
  }

  /** The positions at which a flush was about to complete. A cut there finds the most writes still in the cache. */
  get flushPositions() {
    return this.#events.flatMap((event, position) => ('covers' in event ? [position] : []));
  }

  async read(offset, length) {
    return Buffer.from(this.#current.subarray(offset, offset + length));
  }

  async write(offset, data) {
    this.#current.set(data, offset);
    this.#events.push({ offset, data });
  }

  async flush() {
    const covers = this.position;
    await setTimeout(FLUSH_MS);
    this.#events.push({ covers });
  }

  /** Returns the device's contents after a power cut at `position`. `behaviour` is a key of `CACHE_BEHAVIOURS`. */
  contentsAfterCut(position, behaviour, random) {
    const events = this.#events.slice(0, position);
    const flushed = events.reduce((most, { covers = 0 }) => Math.max(most, covers), 0);
    const contents = Buffer.from(this.#initial);
    for (const [index, event] of events.entries()) {
      if ('covers' in event) continue;
      const kept = index < flushed ? [event] : CACHE_BEHAVIOURS[behaviour](event, random);
      for (const { offset, data } of kept) contents.set(data, offset);
    }
    return contents;
  }
}

/** The first block stays whole, because ext4 checks its superblock's checksum before it replays the journal. */
function splitIntoSectors({ offset, data }) {
  const sectors = [];
  for (let at = 0; at < data.length; ) {
    const length = offset + at < BLOCK ? BLOCK - offset - at : SECTOR;
    sectors.push({ offset: offset + at, data: data.subarray(at, at + length) });
    at += length;
  }
  return sectors;
}

/**
 * Exposes a device as a file, through nbdfuse, and returns the file's path. This thread serves the device, so a
 * synchronous call on that file, or on a file system that is mounted from it, would deadlock.
 */
export async function exposeAsFile(device, scope) {
  const mountPoint = tempDir(scope);
  const file = join(mountPoint, 'device');
  const pidFile = join(tempDir(scope), 'nbdfuse.pid');
  const nbdfuse = spawn('nbdfuse', ['--connections=1', `--pidfile=${pidFile}`, file, '--fd', '3'], {
    stdio: ['ignore', 'ignore', 'inherit', 'pipe'],
  });
  const exited = once(nbdfuse, 'exit');
  const socket = nbdfuse.stdio[3].on('error', () => {});
  // If the connection breaks, the file system reports I/O errors, and those fail the test.
  serveNbd(socket, device).catch(() => {});
  scope.defer(async () => {
    await promisify(execFile)('umount', ['--lazy', mountPoint]).finally(() => nbdfuse.kill('SIGKILL'));
    await exited;
  });
  await expect.poll(() => existsSync(pidFile), { message: 'nbdfuse did not start' }).toBe(true);
  return file;
}
