import type { MessageInitShape } from '@bufbuild/protobuf';
import { type DigestFunction, findDigestFunction } from './digest-function.ts';
import type { UnreadProperties } from './known-properties.ts';
import type { Worker, WorkerSchema } from './proto/bots.ts';

/*
 * Kiln's extensions to the Remote Workers API, which calls a worker a bot. They are entries in `Worker.configs` and one
 * request header, so other servers and bots can ignore them. Servers and workers of different releases exchange these
 * strings, so they must not change.
 */

/** This config holds the number of leases that a bot runs at once. BuildGrid uses the same key. */
export const CAPACITY_CONFIG = 'capacity';
export const MAX_CAPACITY = 1024;

/**
 * This config holds a bot's memory in bytes. A bot that sets it is only given actions whose estimated memory and CPUs
 * fit in its free memory and slots. A bot has one slot for each unit of its capacity, and a slot stands for one CPU.
 */
export const MEMORY_CONFIG = 'kiln.memory-bytes';

/**
 * A bot that sets this config long-polls `UpdateBotSession` even while it runs leases, so new work and cancellations
 * reach it immediately. To report a change, it sends a second update, which makes the server answer the first.
 */
export const LONG_POLL_CONFIG = 'kiln.hold-updates';

/** Workers send this header with their transfers, so that a server overloaded by clients still admits them. */
export const WORKER_HEADER = 'kiln-worker';
/** A runner gives that header this value, so that its lookups of snapshot chunks stay out of the builds' hit rate. */
export const RUNNER_HEADER_VALUE = 'runner';

/** A bot's error ends with this text when another bot has joined with the same id. Workers match on it. */
export const SESSION_REPLACED_SUFFIX = 'a worker with the same id joined';

/** What a worker needs to know to run a lease, besides its `Action`. The server sends it in `Lease.requirements`. */
export interface LeaseParams {
  /** The instance that holds the action's blobs. One worker may serve several instances. */
  instance: string;
  /** The digest function must be named, because BLAKE3 and SHA-256 hashes have the same length. */
  fn: DigestFunction;
  /** The action's own timeout, or the server's default if the action has none. */
  timeoutMs: number;
  /** The ByteStream resource names to write live stdout and stderr to, if the action has log streams. */
  stdout?: string;
  stderr?: string;
  /** The platform properties that the server disregards, so that every worker runs the action in the same way. */
  unread: UnreadProperties;
}

const INSTANCE_KEY = 'kiln.instance';
const DIGEST_FUNCTION_KEY = 'kiln.digest-function';
const TIMEOUT_KEY = 'kiln.timeout-ms';
const STDOUT_KEY = 'kiln.stdout-stream';
const STDERR_KEY = 'kiln.stderr-stream';
/** These two keys appear once for each name. */
const IGNORED_KEY = 'kiln.ignored-property';
const ALIAS_KEY = 'kiln.ignored-alias';

export function encodeLeaseParams(params: LeaseParams): MessageInitShape<typeof WorkerSchema> {
  const { instance, fn, timeoutMs, stdout, stderr, unread } = params;
  return {
    configs: [
      { key: INSTANCE_KEY, value: instance },
      { key: DIGEST_FUNCTION_KEY, value: fn.name },
      { key: TIMEOUT_KEY, value: String(timeoutMs) },
      { key: STDOUT_KEY, value: stdout },
      { key: STDERR_KEY, value: stderr },
      ...unread.ignored.map((value) => ({ key: IGNORED_KEY, value })),
      ...unread.aliases.map((value) => ({ key: ALIAS_KEY, value })),
    ],
  };
}

/** Every field is optional, because a lease from a server other than Kiln has none of them. */
export function decodeLeaseParams(requirements: Worker | undefined): Partial<LeaseParams> {
  const listValues = (name: string): string[] =>
    requirements?.configs.flatMap(({ key, value }) => (key === name ? value : [])) ?? [];
  return {
    instance: getWorkerConfig(requirements, INSTANCE_KEY),
    fn: findDigestFunction(getWorkerConfig(requirements, DIGEST_FUNCTION_KEY) ?? ''),
    timeoutMs: Number(getWorkerConfig(requirements, TIMEOUT_KEY)) || undefined,
    stdout: getWorkerConfig(requirements, STDOUT_KEY) || undefined,
    stderr: getWorkerConfig(requirements, STDERR_KEY) || undefined,
    unread: { ignored: listValues(IGNORED_KEY), aliases: listValues(ALIAS_KEY) },
  };
}

export function getWorkerConfig(worker: Worker | undefined, key: string): string | undefined {
  return worker?.configs.find((config) => config.key === key)?.value;
}
