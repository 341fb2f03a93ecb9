import type { Clock } from '../../lib/clock.ts';
import { Code, hasCode, KilnError, messageOf, TooLargeError } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { formatDuration } from '../../lib/units.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import { tryAgainLater } from '../../protocol/wire/messages.ts';
import type { Spool } from '../services/spool.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { ANY_URI, type Asset, type AssetCatalog, type AssetName } from './catalog.ts';
import { download, OriginError, shown } from './download.ts';
import type { FetchPolicy } from './fetch-policy.ts';
import { findMismatch } from './qualifiers.ts';
import { unpack } from './unpack.ts';

export interface FetcherOptions {
  readonly blobs: BlobStore;
  readonly maxBlobSize: number;
  readonly catalog: AssetCatalog;
  readonly spool: Spool;
  readonly policy: FetchPolicy;
  /** How long a download that had no checksum is served again. */
  readonly reuseUncheckedMs: number;
  readonly limits: TreeLimits & { readonly fetchTimeout: number; readonly fetches: number };
  readonly clock: Clock;
  readonly log: Logger;
}

/** The asset, or the URI that was tried last and why none gave it. */
export type Fetched = Asset | { readonly uri: string; readonly failure: KilnError };

interface Source {
  readonly uri: string;
  readonly headers: Record<string, string>;
}

interface Flight {
  readonly startedAt: number;
  readonly abort: AbortController;
  readonly fetched: Promise<Fetched>;
}

/** Downloads assets into the CAS. A download outlives its callers, so that one who gave up finds it done next time. */
export class Fetcher implements AsyncDisposable {
  readonly #options: FetcherOptions;
  readonly #flights = new Set<Flight>();
  readonly #latest = new Map<string, Flight>();

  constructor(options: FetcherOptions) {
    this.#options = options;
  }

  /** Joins a download of the same asset with the same headers and timeout, if one began at `notBefore` or later. */
  fetch(name: AssetName, { timeoutMs, notBefore }: { timeoutMs?: number; notBefore: number }): Promise<Fetched> {
    const { instance, kind, uris, qualifiers, fn } = name;
    const { limits, clock } = this.#options;
    const sources = uris.flatMap((uri, index) =>
      isDownloadable(uri) ? { uri, headers: qualifiers.headersFor(uri, index) } : [],
    );
    const allowedMs = Math.min(timeoutMs ?? limits.fetchTimeout, limits.fetchTimeout);
    const key = JSON.stringify([instance, kind, fn.name, qualifiers.identifying, sources, allowedMs]);
    const twin = this.#latest.get(key);
    if (twin && twin.startedAt >= notBefore) return twin.fetched;
    if (this.#flights.size >= limits.fetches)
      throw tryAgainLater(`${limits.fetches} downloads are running (the limit fetches)`);

    const [abort, startedAt] = [new AbortController(), clock.now()];
    const callOff = clock.after(allowedMs, () =>
      abort.abort(
        new OriginError(
          Code.DEADLINE_EXCEEDED,
          `it took over ${formatDuration(allowedMs)} (its timeout, or the limit fetch-timeout)`,
        ),
      ),
    );
    const fetched = this.#tryEach(name, sources, { startedAt, signal: abort.signal }).finally(() => {
      callOff();
      this.#flights.delete(flight);
      if (this.#latest.get(key) === flight) this.#latest.delete(key);
    });
    const flight = { startedAt, abort, fetched };
    this.#flights.add(flight);
    this.#latest.set(key, flight);
    return fetched;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const flights = [...this.#flights];
    for (const { abort } of flights) abort.abort(new KilnError(Code.UNAVAILABLE, 'the server is stopping'));
    await Promise.allSettled(flights.map(({ fetched }) => fetched));
  }

  async #tryEach(
    name: AssetName,
    sources: Source[],
    { startedAt, signal }: { startedAt: number; signal: AbortSignal },
  ): Promise<Fetched> {
    const failures: { uri: string; failure: KilnError }[] = [];
    for (const source of sources) {
      try {
        const digest = await this.#store(name, source, signal);
        await this.#remember(name, source, digest, startedAt);
        return { uri: source.uri, digest };
      } catch (error) {
        if (!(error instanceof OriginError || error instanceof TooLargeError)) throw error;
        const code = error instanceof TooLargeError ? Code.RESOURCE_EXHAUSTED : error.code;
        failures.push({ uri: source.uri, failure: new KilnError(code, error.message) });
        if (signal.aborted) break;
      }
    }
    const { uri, failure } = failures.at(-1) as (typeof failures)[number];
    return { uri, failure: new KilnError(failure.code, failures.map(({ failure }) => failure.message).join('; ')) };
  }

  /** Nothing reaches the CAS before its checksum has been found right. */
  async #store({ kind, qualifiers, fn }: AssetName, { uri, headers }: Source, signal: AbortSignal): Promise<Digest> {
    const { blobs, spool, policy, maxBlobSize, limits, clock, log } = this.#options;
    const [url, { checksums, directory }] = [new URL(uri), qualifiers];
    const chunks = download(url, { policy, headers, isChecked: checksums.length > 0, clock, signal });
    await using body = await spool.take(chunks, fn, maxBlobSize);
    const mismatch = await findMismatch(checksums, body.read());
    if (mismatch) throw new OriginError(Code.ABORTED, `${shown(url)} is not what was asked for: ${mismatch}`);
    log.debug({ url: shown(url), bytes: body.digest.size }, 'downloaded an asset');
    if (kind === 'directory')
      return await unpack(body, { blobs, spool, limits, maxSize: maxBlobSize, directory, signal });
    await blobs.write(body.stream(), signal);
    return body.digest;
  }

  /** What only a caller's credentials could get is served to others only if they know its checksum. */
  async #remember(name: AssetName, { uri, headers }: Source, digest: Digest, obtainedAt: number): Promise<void> {
    const { catalog, reuseUncheckedMs, log } = this.#options;
    try {
      if (name.qualifiers.checksums.length > 0) await catalog.record(name, ANY_URI, { digest, obtainedAt });
      else if (reuseUncheckedMs > 0 && Object.keys(headers).length === 0) {
        await catalog.record(name, uri, { digest, obtainedAt, expiresAt: obtainedAt + reuseUncheckedMs });
      }
    } catch (error) {
      const isByDesign = hasCode(error, Code.PERMISSION_DENIED);
      log[isByDesign ? 'debug' : 'warn'](`a download cannot be kept for next time: ${messageOf(error)}`);
    }
  }
}

export function isDownloadable(uri: string): boolean {
  return /^https?:\/\//i.test(uri) && URL.canParse(uri);
}
