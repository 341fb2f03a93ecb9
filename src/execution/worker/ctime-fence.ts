import { constants, fstatSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { openDescriptor } from '../../lib/fs/files.ts';

/** File times move in ticks of up to 10 ms. */
const MAX_TICK_WAITS = 12;

/**
 * A time, by the clock of the disk that `folder` is on, that is after every change so far and not after any to come.
 * No process can set a file's change time, so from here on any edit shows in it, even one that is made to look like none.
 */
export async function createCtimeFence(directory: string): Promise<number> {
  using probe = openDescriptor(join(directory, 'clock'), constants.O_WRONLY | constants.O_CREAT);
  const readClock = (): number => {
    writeSync(probe.fd, '.', 0);
    return fstatSync(probe.fd).ctimeMs;
  };
  const before = readClock();
  let fence = readClock();
  // If time does not move, the files of this last tick count as edited: a cost, and no risk.
  for (let waits = 0; fence === before && waits < MAX_TICK_WAITS; waits++) {
    await setTimeout(1);
    fence = readClock();
  }
  return fence;
}
