import { statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { sleep } from '../../lib/async/notifier.ts';
import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { Code, errorMessage, hasCode } from '../../lib/errors.ts';
import { readFileRange } from '../../lib/fs/files.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { MiB, SECOND } from '../../lib/units.ts';
import { LOG_CUT_NOTE } from '../../protocol/log-notes.ts';
import { writeRemoteLog } from '../../transport/client/log-client.ts';
import type { RemoteInstance } from '../../transport/client/remote-instance.ts';

export interface LiveLogTarget {
  readonly remote: RemoteInstance;
  /** The log stream's write name. */
  readonly name: string;
  readonly log: Logger;
}

interface TailOptions {
  readonly maxSize: number;
  /** Aborts when the action has ended. */
  readonly ended: AbortSignal;
  /** Whether there is only time left to say that the stream was cut. */
  readonly isLate: () => boolean;
  readonly timedOut: AbortSignal;
}

const CUT_NOTE = Buffer.from(LOG_CUT_NOTE);
/** How often the file is checked for new output. Lines that are printed within one interval are sent together. */
const POLL_INTERVAL_MS = 100;
/**
 * How long a finished action waits for its stream to catch up. It can be short, since the result has all the output.
 */
const FLUSH_TIMEOUT = 2 * SECOND;

/**
 * Copies a file to a log stream as it grows, until disposed of. The action never blocks on the copy, errors are only
 * logged, and an empty file causes no RPC. A stream that does not get all of the file, which is at most
 * `maxSize` bytes, ends with a note that says so. It is the server that finishes the stream.
 */
export function streamFileToLog(
  path: string,
  target: LiveLogTarget,
  maxSize = Number.POSITIVE_INFINITY,
): AsyncDisposable {
  const ended = new AbortController();
  const timedOut = new AbortController();
  let lateAt = Number.POSITIVE_INFINITY;
  const isLate = (): boolean => performance.now() > lateAt;
  const options = { maxSize, ended: ended.signal, isLate, timedOut: timedOut.signal };
  const copying = tailFile(path, target, options).catch((error) =>
    target.log.debug(`stopped streaming an action's output: ${errorMessage(error)}`),
  );
  return {
    async [Symbol.asyncDispose]() {
      // The reason is null because nothing reads it, and by default `abort` would create an exception.
      ended.abort(null);
      lateAt = performance.now() + FLUSH_TIMEOUT / 2;
      if (!(await settlesWithin(systemClock, FLUSH_TIMEOUT, copying))) timedOut.abort();
      await copying;
    },
  };
}

async function tailFile(
  path: string,
  { remote, name }: LiveLogTarget,
  { maxSize, ended, isLate, timedOut }: TailOptions,
): Promise<void> {
  let offset = 0;
  const append = async (data: Uint8Array): Promise<void> => {
    await writeRemoteLog(remote, name, { offset, data, finish: false }, timedOut);
    offset += data.length;
  };
  const end = maxSize - CUT_NOTE.length;
  for (let isLast = false; !isLast; ) {
    await sleep(systemClock, POLL_INTERVAL_MS, ended);
    isLast = ended.aborted;
    const size = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
    if (size === offset) continue;
    // The action has truncated the file, which a stream cannot follow, or it was killed and its files are gone.
    if (size < offset) return append(CUT_NOTE);
    await using file = await open(path);
    while (offset < Math.min(size, end) && !isLate()) {
      const data = await readFileRange(file, offset, Math.min(MiB, size - offset, end - offset));
      if (data.length === 0) break;
      try {
        await append(data);
      } catch (error) {
        // The server's own limits are reached. It still takes the note.
        if (hasCode(error, Code.RESOURCE_EXHAUSTED)) return append(CUT_NOTE);
        throw error;
      }
    }
    // The stream is full, or too far behind.
    if (offset !== size) return append(CUT_NOTE);
  }
}
