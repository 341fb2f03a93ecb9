import { TooLargeError } from '../../../lib/errors.ts';
import { formatSize, KiB } from '../../../lib/units.ts';
import { BLOB_SIZE_HINT } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { DigestFunction } from '../../../protocol/digest-function.ts';
import type { ActionResult } from '../../../protocol/proto/reapi.ts';
import type { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { BlobStore } from '../../storage/blob-store.ts';
import { withOrigin } from '../provenance.ts';
import type { ScopeAllowances } from '../scope-allowances.ts';
import { MAX_SPOOL_MEMORY, type Spool, type SpooledBlob } from '../spool.ts';
import type { HashCacheDeps } from './hash-cache.ts';

/** The dependencies of one instance's HTTP cache routes. */
export interface HttpCacheDeps extends HashCacheDeps {
  readonly maxBlobSize: number;
  /** Holds an upload in memory or in a temporary file until its digest is known. */
  readonly spool: Spool;
  readonly allowances: ScopeAllowances;
}

/** Encodes a result with its origin, the record of who wrote it and when. An HTTP request has no invocation id. */
export function withHttpOrigin(
  { context }: HttpExchange,
  { clock }: HttpCacheDeps,
  result: ActionResult,
): EncodedResult {
  return withOrigin(result, { caller: context.caller, invocation: '', at: clock.now() });
}

/** A download charges up to this much against the server's memory limit, for the next chunk that it sends. */
const READ_WINDOW = 512 * KiB;

export function sendBlob(exchange: HttpExchange, blobs: BlobStore, digest: Digest): Promise<void> {
  exchange.context.reserve(Math.min(digest.size, READ_WINDOW));
  return exchange.sendBytes(digest.size, () => blobs.read(digest, { signal: exchange.signal }));
}

/**
 * Buffers a request's body in memory or in a temporary file, for a blob whose digest is unknown until all of it has
 * arrived. The caller must dispose of the returned blob.
 */
export function spoolBody(
  exchange: HttpExchange,
  { spool, maxBlobSize }: HttpCacheDeps,
  fn: DigestFunction,
): Promise<SpooledBlob> {
  const { bodySize, context } = exchange;
  if (bodySize !== undefined && bodySize > maxBlobSize) {
    throw new TooLargeError(`the body is larger than the limit of ${formatSize(maxBlobSize)} (${BLOB_SIZE_HINT})`);
  }
  context.reserve(Math.min(bodySize ?? MAX_SPOOL_MEMORY, MAX_SPOOL_MEMORY));
  return spool.receive(exchange.body(), fn, maxBlobSize);
}
