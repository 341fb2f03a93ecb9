import { toBinary } from '@bufbuild/protobuf';
import { tapChunks } from '../../../lib/async/streams.ts';
import { concatChunks } from '../../../lib/bytes.ts';
import { Code, invalidArgument, KilnError, quote, TooLargeError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import type { Metrics } from '../../../lib/telemetry/metrics.ts';
import { formatSize, MiB } from '../../../lib/units.ts';
import { verifyStream } from '../../../protocol/blob.ts';
import { parseDigest, toSizedDigest, type UnsizedDigest } from '../../../protocol/digest.ts';
import type { InstanceLookup } from '../../../protocol/instances.ts';
import { type ActionResult, ActionResultSchema } from '../../../protocol/proto/reapi.ts';
import { parseInstanceName } from '../../../protocol/resource-name.ts';
import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import { decodeMessage } from '../../../protocol/wire/messages.ts';
import type { AccessRule } from '../../../transport/admission/request-context.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';
import { countLookup, createLookupCounter } from '../lookups.ts';
import { parseResultDigests } from '../result-digests.ts';
import { withUploadGuards } from '../upload-guards.ts';
import { type HttpCacheDeps, sendBlob, spoolBody, withHttpOrigin } from './bodies.ts';
import { HashCache } from './hash-cache.ts';

interface CachePath {
  readonly instance: string;
  /** True for a path under `ac/`, and false for one under `cas/`. */
  readonly isResult: boolean;
  readonly hash: UnsizedDigest;
}

const PATH = /^(?:(.*)\/)?(ac|cas)\/([^/]*)$/s;
const USE_KV_HINT = 'a tool that stores other data, such as ccache or Gradle, must use /kv/ instead of /cache/';

/**
 * Creates the routes of Bazel's HTTP cache protocol, `/cache/[INSTANCE/]{ac,cas}/HASH`. Each request is authorized as
 * the gRPC method that does the same thing.
 */
export function createBazelCacheRoutes(caches: InstanceLookup<HttpCacheDeps>, metrics: Metrics): HttpRoute[] {
  const resultCounter = createLookupCounter(metrics, 'action');
  const blobCounter = createLookupCounter(metrics, 'blob');

  const get = async (exchange: HttpExchange, { instance, isResult, hash }: CachePath): Promise<void> => {
    const deps = caches(instance);
    const cache = new HashCache(deps, { instance, scope: exchange.context.identity.scope });
    if (isResult) {
      const result = countLookup(resultCounter, await cache.getResult(hash, exchange.signal));
      if (!result) throw new KilnError(Code.NOT_FOUND, `action ${hash.hash} has no cached result`);
      // A stored result has an extra field, its origin, which says who wrote it and when. Clients never receive it.
      const bytes = result.bytesWithoutOrigin;
      return exchange.sendBytes(bytes.length, () => [bytes]);
    }
    const digest = countLookup(blobCounter, await cache.findBlob(hash, exchange.signal));
    if (!digest) throw new KilnError(Code.NOT_FOUND, `blob ${hash.hash} is not in the CAS`);
    return sendBlob(exchange, deps.blobs, digest);
  };

  const put = async (exchange: HttpExchange, { instance, isResult, hash }: CachePath): Promise<void> => {
    const { bodySize, signal } = exchange;
    const deps = caches(instance);
    const blobs = withUploadGuards(exchange.context, deps.blobs, deps.allowances);
    const cache = new HashCache({ ...deps, blobs }, { instance, scope: exchange.context.identity.scope });
    if (isResult) {
      const result = await readResultBody(exchange, hash, deps.limits.messageSize);
      await cache.putResult(hash, withHttpOrigin(exchange, deps, result), signal);
    } else if (bodySize === undefined) {
      // A digest needs the size. With no Content-Length, buffer the whole body to find it.
      await using body = await spoolBody(exchange, deps, hash.fn);
      await cache.putBlob(verifyStream(toSizedDigest(hash, body.digest.size), body.read()), signal);
    } else {
      // `reserve` counts memory against `--limit buffered-bytes` until the request ends, and throws if none is left.
      // The body is streamed to the store, so only a part of it is counted.
      exchange.context.reserve(Math.min(bodySize, MiB));
      await cache.putBlob(verifyStream(toSizedDigest(hash, bodySize), exchange.body()), signal);
    }
    await exchange.sendEmptyOk();
  };

  const route = (
    method: HttpRoute['method'],
    handle: typeof get,
    actionCacheRule: AccessRule,
    casRule: AccessRule,
  ): HttpRoute => ({
    method,
    path: '/cache/*',
    getRule: (rest) => (PATH.exec(rest)?.[2] === 'ac' ? actionCacheRule : casRule),
    getInstance: (rest) => parseCachePath(rest).instance,
    handle: (exchange) => handle(exchange, parseCachePath(exchange.pathParam)),
  });
  const getResult = { permission: 'read', request: 'GetActionResult' } as const;
  return [
    route('GET', get, getResult, { permission: 'read', request: 'Read' }),
    route('HEAD', get, getResult, { permission: 'read', request: 'FindMissingBlobs' }),
    route(
      'PUT',
      put,
      { permission: 'write', request: 'UpdateActionResult' },
      { permission: 'upload', request: 'Write' },
    ),
  ];
}

function parseCachePath(rest: string): CachePath {
  const [, instance = '', kind, hash] = PATH.exec(rest) ?? [];
  if (hash === undefined) {
    throw invalidArgument('path', `${quote(rest)} is not [INSTANCE/]ac/HASH or [INSTANCE/]cas/HASH; ${USE_KV_HINT}`);
  }
  return {
    instance: parseInstanceName(instance, 'path'),
    isResult: kind === 'ac',
    // The path has no size. The 0 is only a placeholder, which `UnsizedDigest` hides.
    hash: parseDigest({ hash, sizeBytes: 0n }, 'path'),
  };
}

/** Reads a request's body as an `ActionResult`. If it is something else, the error points the client to /kv/. */
async function readResultBody(exchange: HttpExchange, { fn }: UnsizedDigest, maxSize: number): Promise<ActionResult> {
  let size = 0;
  const bytes = await concatChunks(
    tapChunks(exchange.body(), ({ length }) => {
      size += length;
      if (size > maxSize) {
        throw new TooLargeError(
          `the body is larger than the limit of ${formatSize(maxSize)} (raise it with --limit message-size=SIZE)`,
        );
      }
      // This body is held whole, so all of it counts against `--limit buffered-bytes`.
      exchange.context.reserve(length);
    }),
  );
  const result = tryOrError(() => {
    const decoded = decodeMessage(ActionResultSchema, bytes, 'body');
    // Almost any short text decodes as a message of unknown fields, so require at least one known field.
    const known = toBinary(ActionResultSchema, decoded, { writeUnknownFields: false });
    if (known.length === 0 && bytes.length > 0) throw invalidArgument('body', 'it is not an ActionResult');
    // Validate the digests here so that the error gets the hint about /kv/. Skip that if any file is inlined, because
    // such a file may not have a digest until it is stored.
    if (decoded.outputFiles.every(({ contents }) => contents.length === 0))
      parseResultDigests(EncodedResult.encode(decoded), fn);
    return decoded;
  });
  if (result instanceof KilnError) throw new KilnError(result.code, `${result.message}; ${USE_KV_HINT}`);
  return result;
}
