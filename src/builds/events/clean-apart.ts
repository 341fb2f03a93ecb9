import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { Turns } from '../../lib/async/turns.ts';
import type { BuildEvent } from '../../protocol/proto/build-events.ts';
import { queueLimit } from '../../protocol/wire/messages.ts';
import type { CleanEvent } from './clean-event.ts';

export interface CleaningJob {
  readonly sequence: number;
  readonly envelope: BuildEvent;
  readonly secrets: readonly string[] | undefined;
  /** How much of the console's text can be of use. */
  readonly logSize: number;
}

/** The same from src/ as from dist/. */
const THREAD = new URL('../../../dist/builds/events/cleaner-thread.js', import.meta.url);

/** Their bytes count towards buffered-bytes while they wait. */
const turns = new Turns(queueLimit('large build events', 1000));

/** Decoding and redacting a large event takes seconds, so a thread does it. Only `encoded` comes back whole. */
export function cleanApart(job: CleaningJob, signal: AbortSignal): Promise<CleanEvent> {
  return turns.take(async () => {
    signal.throwIfAborted();
    const thread = new Worker(THREAD, { workerData: job, execArgv: [] });
    try {
      const [event] = await once(thread, 'message', { signal });
      return event;
    } finally {
      await thread.terminate();
    }
  });
}
