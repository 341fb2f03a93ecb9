import { Code, KilnError } from '../../lib/errors.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import type { MissReason } from '../storage/action-cache.ts';

/** The kinds of cache request. The numbers are part of the stored format of request logs. */
export enum RequestKind {
  READ_BLOB = 0,
  WRITE_BLOB = 1,
  /** A FindMissingBlobs call is one request, however many digests it has. */
  FIND_MISSING = 2,
  READ_RESULT = 3,
  WRITE_RESULT = 4,
  EXECUTE = 5,
  READ_TREE = 6,
}

/** How one call that waited for a remote execution spent its time, in milliseconds. */
export interface ExecutionTimes {
  /** The wait for a worker. It includes any attempt whose worker was lost. */
  readonly queuedMs: number;
  readonly inputFetchMs: number;
  readonly runMs: number;
  readonly outputUploadMs: number;
  /**
   * The time from when a worker took the action to the end of the call, which includes the three phases above. It is
   * undefined if no worker took it.
   */
  readonly workerMs?: number;
}

/** The outcome of one request. A batch call has one request for each of its digests. */
export interface CacheRequest {
  readonly kind: RequestKind;
  readonly digest: Digest | undefined;
  readonly code: Code;
  /** The bytes transferred, after any compression. For `FIND_MISSING`, this is the number of missing digests. */
  readonly sent?: number;
  /** For `FIND_MISSING`, the number of digests in the call. */
  readonly digestCount?: number;
  readonly compressed?: boolean;
  /** The action's result. One that came from the cache includes its origin, the record of who wrote it and when. */
  readonly result?: EncodedResult;
  /** The reason that the cache did not serve a result that it had. */
  readonly missReason?: MissReason;
  /** True for an execution that was requested with `skip_cache_lookup`. */
  readonly skipCacheLookup?: boolean;
  /** It is set for an execution that reached the queue, however the call ended. */
  readonly execution?: ExecutionTimes;
}

/** Receives each call's requests when the call ends. It runs on the hot path, and must never wait or throw. */
export type RequestObserver = (call: ServerCall, instance: string, requests: readonly CacheRequest[]) => void;

export const NO_OBSERVER: RequestObserver = () => {};

/** Creates a `catch` handler that reports one failed request for each digest, and then rethrows the error. */
export function reportAndRethrow(
  report: (requests: CacheRequest[]) => void,
  kind: RequestKind,
  digests: readonly (Digest | undefined)[],
): (error: unknown) => never {
  return (error) => {
    const { code } = KilnError.from(error);
    report(digests.map((digest) => ({ kind, digest, code })));
    throw error;
  };
}

export function getOutcomeCode(outcome: unknown): Code {
  return outcome instanceof KilnError ? outcome.code : Code.OK;
}
