import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import type { BuildEvent } from '../../protocol/proto/build-events.ts';
import { createQueueLimit } from '../../protocol/wire/messages.ts';
import type { RedactedEvent } from './redact-event.ts';

export interface RedactionJob {
  readonly sequence: number;
  readonly envelope: BuildEvent;
  readonly secrets: readonly string[] | undefined;
  /** How much of the console's text can be of use. */
  readonly logSize: number;
}

/** The same from src/ as from dist/. */
const THREAD_URL = new URL('../../../dist/builds/events/cleaner-thread.js', import.meta.url);

/** Their bytes count towards buffered-bytes while they wait. */
const queue = new SerialQueue(createQueueLimit('large build events', 1000));

/** Decoding and redacting a large event takes seconds, so a thread does it. Only `encoded` comes back whole. */
export function redactInThread(job: RedactionJob, signal: AbortSignal): Promise<RedactedEvent> {
  return queue.run(async () => {
    signal.throwIfAborted();
    const thread = new Worker(THREAD_URL, { workerData: job, execArgv: [] });
    try {
      const [event] = await once(thread, 'message', { signal });
      return event;
    } finally {
      await thread.terminate();
    }
  });
}
