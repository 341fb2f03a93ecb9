import { parentPort, workerData } from 'node:worker_threads';
import { Masker } from '../../lib/crypto/masking.ts';
import { redactEvent } from './redact-event.ts';
import type { RedactionJob } from './redact-in-thread.ts';

/* The entry point of the thread that `redactInThread` starts. It redacts one event, posts the result and exits. */

// These two limits on lists are well above what a build's pages show of one event.
const MAX_LIST_LENGTH = 10_000;
const MAX_TOTAL_LIST_ITEMS = 50_000;

// `logSize` is the most that a build's console log can hold, so the main thread needs no more of any string.
const { sequence, envelope, secrets, logSize }: RedactionJob = workerData;
let remainingItems = MAX_TOTAL_LIST_ITEMS;

/** Copies a message with its lists, strings and bytes truncated, so that the main thread can deserialize it quickly. */
function truncateDeep(value: unknown): unknown {
  if (typeof value === 'string') return value.slice(0, logSize);
  // The bytes are copied because posting a view would clone the whole buffer behind it.
  if (value instanceof Uint8Array) return new Uint8Array(value.subarray(0, logSize));
  if (typeof value !== 'object' || value === null) return value;
  if (!Array.isArray(value))
    return Object.fromEntries(Object.entries(value).map(([key, part]) => [key, truncateDeep(part)]));
  const kept = value.slice(0, Math.min(MAX_LIST_LENGTH, remainingItems));
  remainingItems -= kept.length;
  return kept.map(truncateDeep);
}

const { encoded, ...decoded } = redactEvent(sequence, envelope, secrets && new Masker(secrets));
// `encoded` already holds the payload (the bytes of the event's `Any`), so do not send it to the main thread twice.
if (envelope.event.case === 'bazelEvent') envelope.event.value.value = new Uint8Array(0);
parentPort?.postMessage({ ...(truncateDeep(decoded) as object), encoded }, [encoded.buffer as ArrayBuffer]);
