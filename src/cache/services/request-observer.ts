import { Code, KilnError } from '../../lib/errors.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import type { MissReason } from '../storage/action-cache.ts';

/** The numbers are part of the stored format. */
export enum RequestKind {
  READ_BLOB = 0,
  WRITE_BLOB = 1,
  /** One for a whole call. */
  FIND_MISSING = 2,
  READ_RESULT = 3,
  WRITE_RESULT = 4,
  EXECUTE = 5,
  READ_TREE = 6,
}

/** What became of one digest of a call. */
export interface CacheRequest {
  readonly kind: RequestKind;
  readonly digest: Digest | undefined;
  readonly code: Code;
  /** Bytes as they travelled. For `FIND_MISSING`, the digests that were missing, out of `asked`. */
  readonly sent?: number;
  readonly digestCount?: number;
  readonly compressed?: boolean;
  /** With its origin, if it came from the cache. */
  readonly result?: EncodedResult;
  readonly missReason?: MissReason;
  /** An execution that was told not to look in the cache. */
  readonly skipCacheLookup?: boolean;
}

/** Is told of each call's requests as the call ends. It never waits and never throws. */
export type RequestObserver = (call: ServerCall, instance: string, requests: readonly CacheRequest[]) => void;

export const NO_OBSERVER: RequestObserver = () => {};

/** A handler of `catch` that reports these requests as failed, and throws the error on. */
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
