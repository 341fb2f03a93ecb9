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
  /** The stream's name for writing. */
  readonly name: string;
  readonly log: Logger;
}

/** Lines that come close together share a call. */
const POLL_INTERVAL_MS = 100;
/** The result has all of the output, so it does not wait long for a stream that is behind. */
const FLUSH_TIMEOUT = 2 * SECOND;

/**
 * Copies a file to a log stream as an action writes it, until disposed of. The action never waits for this, and one
 * that prints nothing costs no call. The server finishes the stream.
 */
export function streamFileToLog(path: string, target: LiveLogTarget): AsyncDisposable {
  const [ended, timedOut] = [new AbortController(), new AbortController()];
  const copying = tailFile(path, target, ended.signal, timedOut.signal).catch((error) =>
    target.log.debug(`an action's output is no longer streamed: ${errorMessage(error)}`),
  );
  return {
    async [Symbol.asyncDispose]() {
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
    // The action has emptied the file, and a stream cannot take back what it has.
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
