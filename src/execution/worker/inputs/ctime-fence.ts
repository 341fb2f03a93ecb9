import { constants, fstatSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { openDescriptor } from '../../../lib/fs/files.ts';

/** File timestamps advance in ticks of up to 10 ms, and each wait is 1 ms. */
const MAX_TICK_WAITS = 12;

/**
 * Returns a timestamp that separates past file changes from future ones, by the clock of the file system that holds
 * `directory`. A file whose ctime is below it has not been changed since this call.
 *
 * No process can set a ctime, so this detects even an edit that restores the file's size, mode and mtime. The clock is
 * read by writing to a probe file, until the probe's ctime moves on to the next tick.
 */
export async function createCtimeFence(directory: string): Promise<number> {
  using probe = openDescriptor(join(directory, 'clock'), constants.O_WRONLY | constants.O_CREAT);
  const readClock = (): number => {
    writeSync(probe.fd, '.', 0);
    return fstatSync(probe.fd).ctimeMs;
  };
  const before = readClock();
  let fence = readClock();
  // If the clock does not advance, files from the last tick count as modified. That costs a refetch, but is safe.
  for (let waits = 0; fence === before && waits < MAX_TICK_WAITS; waits++) {
    await setTimeout(1);
    fence = readClock();
  }
  return fence;
}
