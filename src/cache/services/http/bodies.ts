import type { Clock } from '../../../lib/clock.ts';
import { TooLargeError } from '../../../lib/errors.ts';
import { formatSize, KiB } from '../../../lib/units.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { DigestFunction } from '../../../protocol/digest-function.ts';
import type { ActionResult } from '../../../protocol/proto/reapi.ts';
import type { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { Exchange } from '../../../transport/http/route.ts';
import type { BlobStore } from '../../storage/blob-store.ts';
import { withOrigin } from '../provenance.ts';
import { SPOOL_MEMORY, type Spool, type Spooled } from '../spool.ts';
import type { HashCacheParts } from './hash-cache.ts';

/** What an instance serves over HTTP. */
export interface HttpCache extends HashCacheParts {
  readonly maxBlobSize: number;
  readonly spool: Spool;
  readonly clock: Clock;
}

/** An HTTP request names no invocation. */
export function writtenBy({ visit }: Exchange, { clock }: HttpCache, result: ActionResult): EncodedResult {
  return withOrigin(result, { caller: visit.caller, invocation: '', at: clock.now() });
}

const READ_WINDOW = 512 * KiB;

export function sendBlob(exchange: Exchange, blobs: BlobStore, digest: Digest): Promise<void> {
  exchange.visit.reserve(Math.min(digest.size, READ_WINDOW));
  return exchange.sendBytes(digest.size, () => blobs.read(digest, { signal: exchange.signal }));
}

/** For a body whose digest is not known before it has all come. */
export function spoolBody(exchange: Exchange, { spool, maxBlobSize }: HttpCache, fn: DigestFunction): Promise<Spooled> {
  const { bodySize, visit } = exchange;
  if (bodySize !== undefined && bodySize > maxBlobSize) {
    throw new TooLargeError(`the body is larger than ${formatSize(maxBlobSize)} (the limit blob-size)`);
  }
  visit.reserve(Math.min(bodySize ?? SPOOL_MEMORY, SPOOL_MEMORY));
  return spool.take(exchange.body(), fn, maxBlobSize);
}
