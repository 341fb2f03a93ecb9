import { constants, fdatasync, write } from 'node:fs';
import { promisify } from 'node:util';

/*
 * On Linux, O_DSYNC makes a write and its sync a single thread pool task, so the sync does not wait for a busy event
 * loop to request it. On macOS, O_DSYNC does not flush the drive's cache; only Node's `fdatasync` does.
 */
const USE_O_DSYNC = process.platform === 'linux';

/** The `open` flags with which a file must be created for `writeDurably`. */
export const DURABLE_CREATE_FLAGS =
  constants.O_WRONLY | constants.O_CREAT | constants.O_TRUNC | (USE_O_DSYNC ? constants.O_DSYNC : 0);

const writeAt = promisify(write);
const syncData = promisify(fdatasync);

/** Resolves once all of `data` would survive a power cut. */
export async function writeDurably(fd: number, data: Uint8Array, position: number): Promise<void> {
  for (let done = 0; done < data.length; ) {
    const { bytesWritten } = await writeAt(fd, data, done, data.length - done, position + done);
    done += bytesWritten;
  }
  if (!USE_O_DSYNC) await syncData(fd);
}
