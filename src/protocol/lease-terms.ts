import type { MessageInitShape } from '@bufbuild/protobuf';
import { type DigestFunction, digestFunctionNamed } from './digest-function.ts';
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
export const HOLD_CONFIG = 'kiln.hold-updates';

/** Marks a worker's transfers, so that a server that clients have filled still takes them. */
export const WORKER_HEADER = 'kiln-worker';

/** How the refusal ends that a bot gets once another has taken its id. */
export const SESSION_REPLACED = 'a worker with the same id joined';

/** What a worker needs to know of a job beyond its `Action`. They travel in `Lease.requirements`. */
export interface LeaseTerms {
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

const INSTANCE = 'kiln.instance';
const FUNCTION = 'kiln.digest-function';
const TIMEOUT = 'kiln.timeout-ms';
const STDOUT = 'kiln.stdout-stream';
const STDERR = 'kiln.stderr-stream';

export function encodeLeaseTerms(terms: LeaseTerms): MessageInitShape<typeof WorkerSchema> {
  const { instance, fn, timeoutMs, stdout, stderr } = terms;
  return {
    configs: [
      { key: INSTANCE, value: instance },
      { key: FUNCTION, value: fn.name },
      { key: TIMEOUT, value: String(timeoutMs) },
      { key: STDOUT, value: stdout },
      { key: STDERR, value: stderr },
    ],
  };
}

/** Another server's leases have none of them. */
export function decodeLeaseTerms(requirements: Worker | undefined): Partial<LeaseTerms> {
  return {
    instance: configValue(requirements, INSTANCE),
    fn: digestFunctionNamed(configValue(requirements, FUNCTION) ?? ''),
    timeoutMs: Number(configValue(requirements, TIMEOUT)) || undefined,
    stdout: configValue(requirements, STDOUT) || undefined,
    stderr: configValue(requirements, STDERR) || undefined,
  };
}

export function configValue(worker: Worker | undefined, key: string): string | undefined {
  return worker?.configs.find((config) => config.key === key)?.value;
}
