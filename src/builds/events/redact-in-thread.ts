import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import type { BuildEvent } from '../../protocol/proto/build-events.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import type { RedactedEvent } from './redact-event.ts';

/** The `workerData` of the redaction thread. */
export interface RedactionJob {
  /** The event's sequence number in its stream. */
  readonly sequence: number;
  readonly envelope: BuildEvent;
  /** The secrets of the CI run that sent the event. The thread rebuilds a `Masker`, which cannot be sent to it. */
  readonly secrets: readonly string[] | undefined;
  /** Decoded strings are truncated to this length, because the console log cannot hold more. */
  readonly logSize: number;
}

/** This path resolves to the same file whether this module is loaded from src/ or from dist/. */
const THREAD_URL = new URL('../../../dist/builds/events/redaction-thread.js', import.meta.url);

const MAX_QUEUED_EVENTS = 1000;
/** One thread runs at a time. The bytes of the events that wait count towards the limit `buffered-bytes`. */
const queue = new SerialQueue(createQueueLimit('large build events', MAX_QUEUED_EVENTS));

/**
 * Runs `redactEvent` in a worker thread, because decoding and redacting a large event can take seconds. In the result,
 * only `encoded` is complete: long lists and strings in the decoded messages are truncated.
 */
export function redactInThread(job: RedactionJob, signal: AbortSignal): Promise<RedactedEvent> {
  return queue.run(async () => {
    signal.throwIfAborted();
    // The empty `execArgv` keeps the thread from inheriting this process's Node options.
    const thread = new Worker(THREAD_URL, { workerData: job, execArgv: [] });
    try {
      const [event] = await once(thread, 'message', { signal });
      return event;
    } finally {
      await thread.terminate();
    }
  });
}
