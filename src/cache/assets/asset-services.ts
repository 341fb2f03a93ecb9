import { create } from '@bufbuild/protobuf';
import { durationMs, timestampMs } from '@bufbuild/protobuf/wkt';
import { excluding, forEachConcurrently } from '../../lib/async/batches.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, hasCode, invalidArgument, KilnError } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import { type Digest, parseDigest, toDigestMessage } from '../../protocol/digest.ts';
import { type DigestFunction, parseDigestFunction, SHA256 } from '../../protocol/digest-function.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { Fetch, type FetchBlobRequest, Push, type PushBlobRequest } from '../../protocol/proto/asset.ts';
import type { Digest as DigestMessage } from '../../protocol/proto/reapi.ts';
import { type Status, StatusSchema } from '../../protocol/proto/status.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import { countLookup, type LookupCounter } from '../services/lookups.ts';
import { assertOutputsStored, type OutputSource } from '../services/result-outputs.ts';
import { type AssetContents, type AssetIndex, type AssetName, toAssetEntry } from './asset-index.ts';
import { type AssetFetcher, type AssetFetchResult, isDownloadable } from './fetcher.ts';
import { findChecksumMismatch, Qualifiers } from './qualifiers.ts';

export interface AssetDeps extends Pick<OutputSource, 'blobs' | 'limits'> {
  readonly index: AssetIndex;
  readonly fetcher: AssetFetcher;
}

type FetchRequest = Omit<FetchBlobRequest, '$typeName'>;
type PushRequest = Omit<PushBlobRequest, '$typeName' | 'blobDigest'>;

const MAX_URIS = 64;
const MAX_URI_LENGTH = 8 * KiB;
const MAX_REFERENCED_DIRECTORIES = 1000;

export function createFetchService(instances: InstanceLookup<AssetDeps>, countLookups: LookupCounter): RpcService {
  const resolve = async (
    kind: AssetName['kind'],
    request: FetchRequest,
    { context, signal }: ServerCall,
  ): Promise<AssetFetchResult> => {
    const name = parseAssetName(kind, request, parseDigestFunction(request.digestFunction) ?? SHA256);
    const { index, fetcher } = instances(name.instance);
    const notBefore = request.oldestContentAccepted ? timestampMs(request.oldestContentAccepted) : 0;
    const cached = countLookup(countLookups, await index.find(name, notBefore, signal));
    if (cached) return cached;

    const toFailure = (code: Code, problem: string): AssetFetchResult => ({
      uri: name.uris[0] ?? '',
      failure: new KilnError(code, problem),
    });
    if (!name.uris.some(isDownloadable))
      return toFailure(Code.NOT_FOUND, 'it was not pushed, and only http and https are downloaded');
    name.qualifiers.assertSupported(kind);
    if (!context.hasPermission('upload', kind === 'blob' ? 'FetchBlob' : 'FetchDirectory', name.instance)) {
      return toFailure(
        Code.PERMISSION_DENIED,
        'it is not in the cache, and this caller may not have the server download it',
      );
    }
    const timeoutMs = request.timeout && durationMs(request.timeout);
    if (timeoutMs && timeoutMs < 0) throw invalidArgument('timeout', 'it is negative');
    return fetcher.fetch(name, { timeoutMs: timeoutMs || undefined, notBefore });
  };

  const toResponse = (
    result: AssetFetchResult,
  ): { uri: string; status: Status; digest?: DigestMessage; digestFunction?: number } =>
    'failure' in result
      ? { uri: result.uri, status: errorToStatus(result.failure) }
      : {
          uri: result.uri,
          status: create(StatusSchema),
          digest: toDigestMessage(result.digest),
          digestFunction: result.digest.fn.value,
        };

  return defineService(Fetch, {
    async fetchBlob(request, call) {
      const { digest, ...rest } = toResponse(await resolve('blob', request, call));
      return { ...rest, blobDigest: digest };
    },

    async fetchDirectory(request, call) {
      const { digest, ...rest } = toResponse(await resolve('directory', request, call));
      return { ...rest, rootDirectoryDigest: digest };
    },
  });
}

export function createPushService(instances: InstanceLookup<AssetDeps>, clock: Clock): RpcService {
  const push = async (
    kind: AssetName['kind'],
    request: PushRequest,
    digest: Digest,
    { signal, context, invocation }: ServerCall,
  ): Promise<object> => {
    const name = parseAssetName(kind, request, digest.fn);
    const { index, blobs, limits } = instances(name.instance);
    const source = { blobs, limits, signal };
    const missing = await findMissingContents(
      kind === 'blob' ? { blobs: [digest], directories: [] } : { blobs: [], directories: [digest] },
      digest.fn,
      source,
    );
    if (missing)
      throw new KilnError(Code.FAILED_PRECONDITION, `upload the asset before pushing it: ${missing.message}`);
    // A directory's checksum is that of an archive which is not here.
    const mismatch =
      kind === 'blob' && (await findChecksumMismatch(name.qualifiers.checksums, blobs.read(digest, { signal })));
    if (mismatch) throw invalidArgument('blob_digest', mismatch);

    const references = await keepStoredReferences(request, digest.fn, source);
    const record = {
      origin: { caller: context.caller, invocation, at: clock.now() },
      digest,
      references,
      obtainedAt: clock.now(),
      expiresAt: request.expireAt && timestampMs(request.expireAt),
    };
    await forEachConcurrently(name.uris, 8, (uri) => index.record(name, uri, record, signal));
    return {};
  };
  const parseRequestDigest = (request: PushRequest, digest: DigestMessage | undefined, field: string): Digest =>
    parseDigest(digest, field, parseDigestFunction(request.digestFunction));

  return defineService(Push, {
    pushBlob: (request, call) =>
      push('blob', request, parseRequestDigest(request, request.blobDigest, 'blob_digest'), call),
    pushDirectory: (request, call) =>
      push(
        'directory',
        request,
        parseRequestDigest(request, request.rootDirectoryDigest, 'root_directory_digest'),
        call,
      ),
  });
}

function parseAssetName(
  kind: AssetName['kind'],
  { instanceName, uris, qualifiers }: Pick<FetchRequest, 'instanceName' | 'uris' | 'qualifiers'>,
  fn: DigestFunction,
): AssetName {
  if (uris.length === 0 || uris.length > MAX_URIS) throw invalidArgument('uris', `there must be 1 to ${MAX_URIS}`);
  if (uris.some((uri) => uri === '' || uri.length > MAX_URI_LENGTH)) {
    throw invalidArgument('uris', `each must have 1 to ${MAX_URI_LENGTH} characters`);
  }
  return { instance: parseInstanceName(instanceName), kind, uris, qualifiers: new Qualifiers(qualifiers), fn };
}

/** References are only hints, and one that is not stored would make the asset a miss for good. */
async function keepStoredReferences(
  request: PushRequest,
  fn: DigestFunction,
  source: OutputSource,
): Promise<AssetContents> {
  if (request.referencesDirectories.length > MAX_REFERENCED_DIRECTORIES) {
    throw invalidArgument('references_directories', `there may be at most ${MAX_REFERENCED_DIRECTORIES}`);
  }
  const blobs = request.referencesBlobs.map((digest) => parseDigest(digest, 'references_blobs', fn));
  const directories: Digest[] = [];
  for (const root of request.referencesDirectories.map((digest) => parseDigest(digest, 'references_directories', fn))) {
    if (!(await findMissingContents({ blobs: [], directories: [root] }, fn, source))) directories.push(root);
  }
  return { blobs: excluding(blobs, await source.blobs.findMissing(blobs, source.signal)), directories };
}

function findMissingContents(
  contents: AssetContents,
  fn: DigestFunction,
  source: OutputSource,
): Promise<KilnError | undefined> {
  return assertOutputsStored(EncodedResult.encode(toAssetEntry(contents)), fn, source).then(
    () => undefined,
    (error) => (hasCode(error, Code.NOT_FOUND) ? error : Promise.reject(error)),
  );
}
