import { parentPort, workerData } from 'node:worker_threads';
import { Masker } from '../../lib/crypto/masking.ts';
import type { CleaningJob } from './clean-apart.ts';
import { cleanEvent } from './clean-event.ts';

/** Both are well past what a build's pages show of one event. */
const MAX_LIST = 10_000;
const MAX_ITEMS = 50_000;

const { sequence, envelope, secrets, logSize }: CleaningJob = workerData;
let room = MAX_ITEMS;

/** A copy of a message with its lists and texts cut, which the server's thread can take in quickly. */
function abridged(value: unknown): unknown {
  if (typeof value === 'string') return value.slice(0, logSize);
  if (value instanceof Uint8Array) return new Uint8Array(value.subarray(0, logSize));
  if (typeof value !== 'object' || value === null) return value;
  if (!Array.isArray(value))
    return Object.fromEntries(Object.entries(value).map(([key, part]) => [key, abridged(part)]));
  const kept = value.slice(0, Math.min(MAX_LIST, room));
  room -= kept.length;
  return kept.map(abridged);
}

const { encoded, ...decoded } = cleanEvent(sequence, envelope, secrets && new Masker(secrets));
if (envelope.event.case === 'bazelEvent') envelope.event.value.value = new Uint8Array(0);
parentPort?.postMessage({ ...(abridged(decoded) as object), encoded }, [encoded.buffer as ArrayBuffer]);
