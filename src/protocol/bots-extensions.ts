import type { MessageInitShape } from '@bufbuild/protobuf';
import { type DigestFunction, findDigestFunction } from './digest-function.ts';
import type { Worker, WorkerSchema } from './proto/bots.ts';

/*
 * What Kiln adds to the Remote Workers API. Other servers and bots pass over all of it.
 */

/** How many leases a bot takes at once. BuildGrid uses the same key. */
export const CAPACITY_CONFIG = 'capacity';
export const MAX_CAPACITY = 1024;

/** A bot's memory, in bytes. One that gives it is leased only what fits in that and in its slots, by the estimates. */
export const MEMORY_CONFIG = 'kiln.memory-bytes';

/**
 * A bot that sets this has its updates held open even while it runs leases, so that new work and cancellations reach
 * it at once. It sends its own news in a second update, which releases the first.
 */
export const LONG_POLL_CONFIG = 'kiln.hold-updates';

/** Marks a worker's transfers, so that a server that clients have filled still takes them. */
export const WORKER_HEADER = 'kiln-worker';

/** How the refusal ends that a bot gets once another has taken its id. */
export const SESSION_REPLACED_SUFFIX = 'a worker with the same id joined';

/** What a worker needs to know of a job beyond its `Action`. They travel in `Lease.requirements`. */
export interface LeaseParams {
  /** Where the job's blobs are: one worker may serve several instances. */
  instance: string;
  /** BLAKE3 and SHA-256 cannot be told apart by length. */
  fn: DigestFunction;
  /** The action's own timeout, or the server's when it has none. */
  timeoutMs: number;
  /** The names for writing the action's log streams, if it has them. */
  stdout?: string;
  stderr?: string;
}

const INSTANCE_KEY = 'kiln.instance';
const DIGEST_FUNCTION_KEY = 'kiln.digest-function';
const TIMEOUT_KEY = 'kiln.timeout-ms';
const STDOUT_KEY = 'kiln.stdout-stream';
const STDERR_KEY = 'kiln.stderr-stream';

export function encodeLeaseParams(params: LeaseParams): MessageInitShape<typeof WorkerSchema> {
  const { instance, fn, timeoutMs, stdout, stderr } = params;
  return {
    configs: [
      { key: INSTANCE_KEY, value: instance },
      { key: DIGEST_FUNCTION_KEY, value: fn.name },
      { key: TIMEOUT_KEY, value: String(timeoutMs) },
      { key: STDOUT_KEY, value: stdout },
      { key: STDERR_KEY, value: stderr },
    ],
  };
}

/** Another server's leases have none of them. */
export function decodeLeaseParams(requirements: Worker | undefined): Partial<LeaseParams> {
  return {
    instance: getWorkerConfig(requirements, INSTANCE_KEY),
    fn: findDigestFunction(getWorkerConfig(requirements, DIGEST_FUNCTION_KEY) ?? ''),
    timeoutMs: Number(getWorkerConfig(requirements, TIMEOUT_KEY)) || undefined,
    stdout: getWorkerConfig(requirements, STDOUT_KEY) || undefined,
    stderr: getWorkerConfig(requirements, STDERR_KEY) || undefined,
  };
}

export function getWorkerConfig(worker: Worker | undefined, key: string): string | undefined {
  return worker?.configs.find((config) => config.key === key)?.value;
}
