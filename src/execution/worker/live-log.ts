import { statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { sleep } from '../../lib/async/notifier.ts';
import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { errorMessage } from '../../lib/errors.ts';
import { readFileRange } from '../../lib/fs/files.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { MiB, SECOND } from '../../lib/units.ts';
import { writeRemoteLog } from '../../transport/client/log-client.ts';
import type { RemoteInstance } from '../../transport/client/remote-instance.ts';

export interface LiveLogTarget {
  readonly remote: RemoteInstance;
  /** The log stream's write name. */
  readonly name: string;
  readonly log: Logger;
}

/** How often the file is checked for new output. Lines that are printed within one interval are sent together. */
const POLL_INTERVAL_MS = 100;
/**
 * How long a finished action waits for its stream to catch up. It can be short, since the result has all the output.
 */
const FLUSH_TIMEOUT = 2 * SECOND;

/**
 * Copies a file to a log stream as it grows, until disposed of. The action never blocks on the copy, errors are only
 * logged, and an empty file causes no RPC. It is the server that finishes the stream.
 */
export function streamFileToLog(path: string, target: LiveLogTarget): AsyncDisposable {
  const ended = new AbortController();
  const timedOut = new AbortController();
  const copying = tailFile(path, target, ended.signal, timedOut.signal).catch((error) =>
    target.log.debug(`stopped streaming an action's output: ${errorMessage(error)}`),
  );
  return {
    async [Symbol.asyncDispose]() {
      // The reason is null because nothing reads it, and by default `abort` would create an exception.
      ended.abort(null);
      if (!(await settlesWithin(systemClock, FLUSH_TIMEOUT, copying))) timedOut.abort();
      await copying;
    },
  };
}

async function tailFile(
  path: string,
  { remote, name }: LiveLogTarget,
  ended: AbortSignal,
  timedOut: AbortSignal,
): Promise<void> {
  for (let offset = 0, isLast = false; !isLast; ) {
    await sleep(systemClock, POLL_INTERVAL_MS, ended);
    isLast = ended.aborted;
    const size = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
    // The action has truncated the file. A log stream is append-only, so it cannot follow.
    if (size < offset) return;
    if (size === offset) continue;
    await using file = await open(path);
    while (offset < size) {
      const data = await readFileRange(file, offset, Math.min(MiB, size - offset));
      if (data.length === 0) break;
      await writeRemoteLog(remote, name, { offset, data, finish: false }, timedOut);
      offset += data.length;
    }
  }
}
