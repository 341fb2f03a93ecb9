import { toBinary } from '@bufbuild/protobuf';
import { passing } from '../../../lib/async/streams.ts';
import { concat } from '../../../lib/bytes.ts';
import { Code, invalidArgument, KilnError, quote, TooLargeError } from '../../../lib/errors.ts';
import { attempt } from '../../../lib/outcomes.ts';
import type { Metrics } from '../../../lib/telemetry/metrics.ts';
import { formatSize, MiB } from '../../../lib/units.ts';
import { verifyStream } from '../../../protocol/blob.ts';
import { type Hash, parseDigest, withSize } from '../../../protocol/digest.ts';
import type { Instances } from '../../../protocol/instances.ts';
import { type ActionResult, ActionResultSchema } from '../../../protocol/proto/reapi.ts';
import { parseInstanceName } from '../../../protocol/resource-name.ts';
import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import { decodeMessage } from '../../../protocol/wire/messages.ts';
import type { Rule } from '../../../transport/admission/visit.ts';
import type { Exchange, Route } from '../../../transport/http/route.ts';
import { tallied, tallyOf } from '../lookups.ts';
import { resultDigests } from '../result-digests.ts';
import { type HttpCache, sendBlob, spoolBody, writtenBy } from './bodies.ts';
import { HashCache } from './hash-cache.ts';

interface Target {
  readonly instance: string;
  readonly isResult: boolean;
  readonly hash: Hash;
}

const PATH = /^(?:(.*)\/)?(ac|cas)\/([^/]*)$/s;
const OTHER_TOOLS = 'a tool that stores other things, as ccache and Gradle do, must use /kv/ in place of /cache/';

/** `/cache/[INSTANCE/]{ac,cas}/HASH`. To an ACL, each request is the gRPC method that does the same. */
export function bazelRoutes(caches: Instances<HttpCache>, metrics: Metrics): Route[] {
  const [results, blobs] = [tallyOf(metrics, 'action'), tallyOf(metrics, 'blob')];

  const get = async (exchange: Exchange, { instance, isResult, hash }: Target): Promise<void> => {
    const parts = caches(instance);
    const cache = new HashCache(parts, instance);
    if (isResult) {
      const result = tallied(results, await cache.getResult(hash, exchange.signal));
      if (!result) throw new KilnError(Code.NOT_FOUND, `action ${hash.hash} has no cached result`);
      const bytes = result.bytesWithoutOrigin;
      return exchange.sendBytes(bytes.length, () => [bytes]);
    }
    const digest = tallied(blobs, await cache.findBlob(hash, exchange.signal));
    if (!digest) throw new KilnError(Code.NOT_FOUND, `blob ${hash.hash} is not in the CAS`);
    return sendBlob(exchange, parts.blobs, digest);
  };

  const put = async (exchange: Exchange, { instance, isResult, hash }: Target): Promise<void> => {
    const { bodySize, signal } = exchange;
    const parts = caches(instance);
    const cache = new HashCache(parts, instance);
    if (isResult) {
      const result = await readResult(exchange, hash, parts.limits.messageSize);
      await cache.putResult(hash, writtenBy(exchange, parts, result), signal);
    } else if (bodySize === undefined) {
      await using body = await spoolBody(exchange, parts, hash.fn);
      await cache.putBlob(verifyStream(withSize(hash, body.digest.size), body.read()), signal);
    } else {
      exchange.visit.reserve(Math.min(bodySize, MiB));
      await cache.putBlob(verifyStream(withSize(hash, bodySize), exchange.body()), signal);
    }
    await exchange.sendDone();
  };

  const route = (method: Route['method'], handle: typeof get, forResults: Rule, forBlobs: Rule): Route => ({
    method,
    path: '/cache/*',
    ruleOf: (rest) => (PATH.exec(rest)?.[2] === 'ac' ? forResults : forBlobs),
    instanceOf: (rest) => parseTarget(rest).instance,
    handle: (exchange) => handle(exchange, parseTarget(exchange.rest)),
  });
  const getResult = { needs: 'read', request: 'GetActionResult' } as const;
  return [
    route('GET', get, getResult, { needs: 'read', request: 'Read' }),
    route('HEAD', get, getResult, { needs: 'read', request: 'FindMissingBlobs' }),
    route('PUT', put, { needs: 'write', request: 'UpdateActionResult' }, { needs: 'upload', request: 'Write' }),
  ];
}

function parseTarget(rest: string): Target {
  const [, instance = '', kind, hash] = PATH.exec(rest) ?? [];
  if (hash === undefined) {
    throw invalidArgument('path', `${quote(rest)} is not [INSTANCE/]ac/HASH or [INSTANCE/]cas/HASH; ${OTHER_TOOLS}`);
  }
  return {
    instance: parseInstanceName(instance, 'path'),
    isResult: kind === 'ac',
    hash: parseDigest({ hash, sizeBytes: 0n }, 'path'),
  };
}

async function readResult(exchange: Exchange, { fn }: Hash, maxSize: number): Promise<ActionResult> {
  let size = 0;
  const bytes = await concat(
    passing(exchange.body(), ({ length }) => {
      size += length;
      if (size > maxSize) throw new TooLargeError(`the body is over ${formatSize(maxSize)} (the limit message-size)`);
      exchange.visit.reserve(length);
    }),
  );
  const result = attempt(() => {
    const decoded = decodeMessage(ActionResultSchema, bytes, 'body');
    // Almost any short text reads as some message of unknown fields.
    const known = toBinary(ActionResultSchema, decoded, { writeUnknownFields: false });
    if (known.length === 0 && bytes.length > 0) throw invalidArgument('body', 'it has no field of an ActionResult');
    if (decoded.outputFiles.every(({ contents }) => contents.length === 0))
      resultDigests(EncodedResult.encode(decoded), fn);
    return decoded;
  });
  if (result instanceof KilnError) throw new KilnError(result.code, `${result.message}; ${OTHER_TOOLS}`);
  return result;
}
