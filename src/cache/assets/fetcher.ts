import type { Clock } from '../../lib/clock.ts';
import { Code, createStoppingError, errorMessage, hasCode, KilnError, TooLargeError } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { formatDuration } from '../../lib/units.ts';
import type { Digest } from '../../protocol/digest.ts';
import { serverBusyError } from '../../protocol/status.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { ScopeAllowances } from '../services/scope-allowances.ts';
import type { Spool } from '../services/spool.ts';
import { withScopeAllowance } from '../services/upload-guards.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { ANY_URI, type Asset, type AssetIndex, type AssetName } from './asset-index.ts';
import { downloadUrl, formatUrlForDisplay, OriginError } from './download.ts';
import type { FetchPolicy } from './fetch-policy.ts';
import { findChecksumMismatch } from './qualifiers.ts';
import { unpackArchive } from './unpack.ts';

export interface AssetFetcherOptions {
  readonly blobs: BlobStore;
  readonly maxBlobSize: number;
  readonly index: AssetIndex;
  /** Buffers a download in memory or in a temporary file until its digest is known. */
  readonly spool: Spool;
  readonly policy: FetchPolicy;
  readonly allowances: ScopeAllowances;
  /** How long a download that has no checksum may be served from the cache. With 0 it is downloaded each time. */
  readonly reuseUncheckedMs: number;
  /** `fetchTimeout` bounds one fetch, in milliseconds, and `fetches` is how many may be in flight. */
  readonly limits: TreeLimits & { readonly fetchTimeout: number; readonly fetches: number };
  readonly clock: Clock;
  readonly log: Logger;
}

/** The asset or, if every URI failed, the last URI that was tried and an error that lists all of the failures. */
export type AssetFetchResult = Asset | { readonly uri: string; readonly failure: KilnError };

interface Source {
  readonly uri: string;
  readonly headers: Record<string, string>;
}

interface InFlightFetch {
  readonly startedAt: number;
  readonly abort: AbortController;
  readonly result: Promise<AssetFetchResult>;
}

/**
 * Downloads assets into the CAS and records them in the index. A download continues after its callers have gone, so a
 * client that gave up finds the asset when it retries. Disposing of the fetcher aborts the downloads in progress.
 */
export class AssetFetcher implements AsyncDisposable {
  readonly #options: AssetFetcherOptions;
  readonly #inFlight = new Set<InFlightFetch>();
  readonly #latestByKey = new Map<string, InFlightFetch>();

  constructor(options: AssetFetcherOptions) {
    this.#options = options;
  }

  /**
   * Tries the asset's URIs in order. It joins a download in flight of the same asset, with the same headers and
   * timeout, if that one started at or after `notBefore`. At least one of the URIs must be downloadable.
   */
  fetch(
    name: AssetName,
    { timeoutMs, notBefore }: { timeoutMs?: number; notBefore: number },
  ): Promise<AssetFetchResult> {
    // The request's digest function, `fn`, is the one that the downloaded asset is hashed with.
    const { instance, scope, kind, uris, qualifiers, fn } = name;
    const { limits, clock } = this.#options;
    const sources = uris.flatMap((uri, index) =>
      isDownloadable(uri) ? { uri, headers: qualifiers.getHeaders(uri, index) } : [],
    );
    const allowedMs = Math.min(timeoutMs ?? limits.fetchTimeout, limits.fetchTimeout);
    // `qualifiers.identifying` omits the HTTP headers, but `sources` has them.
    const key = JSON.stringify([instance, scope, kind, fn.name, qualifiers.identifying, sources, allowedMs]);
    const duplicate = this.#latestByKey.get(key);
    if (duplicate && duplicate.startedAt >= notBefore) return duplicate.result;
    if (this.#inFlight.size >= limits.fetches) {
      throw serverBusyError(
        `the limit of ${limits.fetches} downloads at once is reached (raise it with --limit fetches=COUNT)`,
      );
    }

    if (scope) this.#options.allowances.assertRoom(scope);

    const abort = new AbortController();
    const startedAt = clock.now();
    const cancelTimeout = clock.after(allowedMs, () =>
      abort.abort(
        new OriginError(
          Code.DEADLINE_EXCEEDED,
          `the download took over ${formatDuration(allowedMs)}, the shorter of the request's timeout and the server's limit (raise it with --limit fetch-timeout=DURATION)`,
        ),
      ),
    );
    const result = this.#trySources(name, sources, { startedAt, signal: abort.signal }).finally(() => {
      cancelTimeout();
      this.#inFlight.delete(pending);
      if (this.#latestByKey.get(key) === pending) this.#latestByKey.delete(key);
    });
    const pending = { startedAt, abort, result };
    this.#inFlight.add(pending);
    this.#latestByKey.set(key, pending);
    return result;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const running = [...this.#inFlight];
    for (const { abort } of running) abort.abort(createStoppingError());
    await Promise.allSettled(running.map(({ result }) => result));
  }

  async #trySources(
    name: AssetName,
    sources: Source[],
    { startedAt, signal }: { startedAt: number; signal: AbortSignal },
  ): Promise<AssetFetchResult> {
    const failures: { uri: string; failure: KilnError }[] = [];
    for (const source of sources) {
      try {
        const digest = await this.#downloadToCas(name, source, signal);
        await this.#recordInIndex(name, source, digest, startedAt);
        return { uri: source.uri, digest };
      } catch (error) {
        // An OriginError is a failure that is not this server's fault, so the next URI may succeed.
        if (!(error instanceof OriginError || error instanceof TooLargeError)) throw error;
        const code = error instanceof TooLargeError ? Code.RESOURCE_EXHAUSTED : error.code;
        failures.push({ uri: source.uri, failure: new KilnError(code, error.message) });
        if (signal.aborted) break;
      }
    }
    const { uri, failure } = failures.at(-1) as (typeof failures)[number];
    return { uri, failure: new KilnError(failure.code, failures.map(({ failure }) => failure.message).join('; ')) };
  }

  /** Spools the download first, so that nothing reaches the CAS until its checksum has been verified. */
  async #downloadToCas(
    { kind, qualifiers, fn, scope }: AssetName,
    { uri, headers }: Source,
    signal: AbortSignal,
  ): Promise<Digest> {
    const { spool, policy, maxBlobSize, limits, clock, log, allowances } = this.#options;
    const blobs = scope ? withScopeAllowance(this.#options.blobs, scope, allowances) : this.#options.blobs;
    const url = new URL(uri);
    const { checksums, directory } = qualifiers;
    const chunks = downloadUrl(url, { policy, headers, hasChecksum: checksums.length > 0, clock, signal });
    await using body = await spool.receive(chunks, fn, maxBlobSize);
    const mismatch = await findChecksumMismatch(checksums, body.read());
    if (mismatch)
      throw new OriginError(Code.ABORTED, `${formatUrlForDisplay(url)} does not match checksum.sri: ${mismatch}`);
    log.debug({ url: formatUrlForDisplay(url), bytes: body.digest.size }, 'downloaded an asset');
    if (kind === 'directory')
      return await unpackArchive(body, { blobs, spool, limits, maxSize: maxBlobSize, directory, signal });
    await blobs.write(body.stream(), signal);
    return body.digest;
  }

  /**
   * Records a download for later requests. A download with a checksum is recorded under that checksum and not its URI.
   * A download without one is not recorded if it was sent with headers, because it may have needed the caller's
   * credentials. A failure to record is only logged.
   */
  async #recordInIndex(name: AssetName, { uri, headers }: Source, digest: Digest, obtainedAt: number): Promise<void> {
    const { index, reuseUncheckedMs, log } = this.#options;
    try {
      if (name.qualifiers.checksums.length > 0) await index.record(name, ANY_URI, { digest, obtainedAt });
      else if (reuseUncheckedMs > 0 && Object.keys(headers).length === 0) {
        await index.record(name, uri, { digest, obtainedAt, expiresAt: obtainedAt + reuseUncheckedMs });
      }
    } catch (error) {
      const isIndexReadOnly = hasCode(error, Code.PERMISSION_DENIED);
      log[isIndexReadOnly ? 'debug' : 'warn'](`cannot cache a downloaded asset: ${errorMessage(error)}`);
    }
  }
}

export function isDownloadable(uri: string): boolean {
  return /^https?:\/\//i.test(uri) && URL.canParse(uri);
}
