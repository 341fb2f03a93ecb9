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
import type { Scope } from '../../protocol/scope.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import { countLookup, type LookupCounter } from '../services/lookups.ts';
import { assertOutputsStored, type OutputSource } from '../services/result-outputs.ts';
import { type AssetContents, type AssetIndex, type AssetName, toAssetEntry } from './asset-index.ts';
import { type AssetFetcher, type AssetFetchResult, isDownloadable } from './fetcher.ts';
import { findChecksumMismatch, Qualifiers } from './qualifiers.ts';

/** The dependencies of one instance's Fetch and Push services. */
export interface AssetDeps extends Pick<OutputSource, 'blobs' | 'limits'> {
  /** Maps the URIs and qualifiers of assets to their digests. */
  readonly index: AssetIndex;
  readonly fetcher: AssetFetcher;
}

type FetchRequest = Omit<FetchBlobRequest, '$typeName'>;
type PushRequest = Omit<PushBlobRequest, '$typeName' | 'blobDigest'>;

const MAX_URIS = 64;
const MAX_URI_LENGTH = 8 * KiB;
const MAX_REFERENCED_DIRECTORIES = 1000;
const MAX_CONCURRENT_INDEX_WRITES = 8;

/**
 * Creates the Remote Asset API's Fetch service. It serves an asset from the index if it can. Otherwise it downloads the
 * asset, which needs the caller to have permission to upload.
 */
export function createFetchService(instances: InstanceLookup<AssetDeps>, counter: LookupCounter): RpcService {
  const resolve = async (
    kind: AssetName['kind'],
    request: FetchRequest,
    { context, signal }: ServerCall,
  ): Promise<AssetFetchResult> => {
    const name = parseAssetName(
      kind,
      request,
      parseDigestFunction(request.digestFunction) ?? SHA256,
      context.identity.scope,
    );
    const { index, fetcher } = instances(name.instance);
    const notBefore = request.oldestContentAccepted ? timestampMs(request.oldestContentAccepted) : 0;
    const cached = countLookup(counter, await index.find(name, notBefore, signal));
    if (cached) return cached;

    const toFailure = (code: Code, problem: string): AssetFetchResult => ({
      uri: name.uris[0] ?? '',
      failure: new KilnError(code, problem),
    });
    if (!name.uris.some(isDownloadable))
      return toFailure(Code.NOT_FOUND, 'the asset has not been pushed, and only http and https URIs can be downloaded');
    name.qualifiers.assertSupported(kind);
    if (!context.hasPermission('upload', kind === 'blob' ? 'FetchBlob' : 'FetchDirectory', name.instance)) {
      return toFailure(
        Code.PERMISSION_DENIED,
        'the asset is not in the cache, and downloading it needs permission to upload, which this caller lacks',
      );
    }
    const timeoutMs = request.timeout && durationMs(request.timeout);
    if (timeoutMs && timeoutMs < 0) throw invalidArgument('timeout', 'must not be negative');
    // A timeout of 0 is treated as unset, so the server's own limit applies.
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

/** Creates the Remote Asset API's Push service, which gives names to blobs and directories already in the CAS. */
export function createPushService(instances: InstanceLookup<AssetDeps>, clock: Clock): RpcService {
  const push = async (
    kind: AssetName['kind'],
    request: PushRequest,
    digest: Digest,
    { signal, context, invocation }: ServerCall,
  ): Promise<object> => {
    const name = parseAssetName(kind, request, digest.fn, context.identity.scope);
    const { index, blobs, limits } = instances(name.instance);
    const source = { blobs, limits, signal };
    const missing = await findMissingContents(
      kind === 'blob' ? { blobs: [digest], directories: [] } : { blobs: [], directories: [digest] },
      digest.fn,
      source,
    );
    if (missing)
      throw new KilnError(Code.FAILED_PRECONDITION, `upload the asset before pushing it: ${missing.message}`);
    // A directory's checksum cannot be verified, because it is the checksum of an archive that the server never sees.
    const mismatch =
      kind === 'blob' && (await findChecksumMismatch(name.qualifiers.checksums, blobs.read(digest, { signal })));
    if (mismatch) throw invalidArgument('blob_digest', mismatch);

    const references = await keepStoredReferences(request, digest.fn, source);
    const record = {
      // The origin lets `kiln purge` hide everything that one caller or invocation wrote.
      origin: { caller: context.caller, invocation, at: clock.now() },
      digest,
      references,
      obtainedAt: clock.now(),
      expiresAt: request.expireAt && timestampMs(request.expireAt),
    };
    await forEachConcurrently(name.uris, MAX_CONCURRENT_INDEX_WRITES, (uri) => index.record(name, uri, record, signal));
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
  scope: Scope | undefined,
): AssetName {
  if (uris.length === 0 || uris.length > MAX_URIS)
    throw invalidArgument('uris', `expected 1 to ${MAX_URIS} URIs; this limit is fixed`);
  if (uris.some((uri) => uri === '' || uri.length > MAX_URI_LENGTH)) {
    throw invalidArgument('uris', `each URI must have 1 to ${MAX_URI_LENGTH} characters; this limit is fixed`);
  }
  return { instance: parseInstanceName(instanceName), scope, kind, uris, qualifiers: new Qualifiers(qualifiers), fn };
}

/**
 * Returns the request's references that are in the CAS. References are only hints, and recording a missing one would
 * make every lookup of the asset a miss.
 */
async function keepStoredReferences(
  request: PushRequest,
  fn: DigestFunction,
  source: OutputSource,
): Promise<AssetContents> {
  if (request.referencesDirectories.length > MAX_REFERENCED_DIRECTORIES) {
    throw invalidArgument(
      'references_directories',
      `expected at most ${MAX_REFERENCED_DIRECTORIES} directories; this limit is fixed`,
    );
  }
  const blobs = request.referencesBlobs.map((digest) => parseDigest(digest, 'references_blobs', fn));
  const directories: Digest[] = [];
  for (const root of request.referencesDirectories.map((digest) => parseDigest(digest, 'references_directories', fn))) {
    if (!(await findMissingContents({ blobs: [], directories: [root] }, fn, source))) directories.push(root);
  }
  return { blobs: excluding(blobs, await source.blobs.findMissing(blobs, source.signal)), directories };
}

/** Resolves to the NOT_FOUND error of the first missing blob, or to undefined if all of `contents` is stored. */
function findMissingContents(
  contents: AssetContents,
  fn: DigestFunction,
  source: OutputSource,
): Promise<KilnError | undefined> {
  // Describing the contents as an action's result lets the action cache's check for missing outputs do the work.
  return assertOutputsStored(EncodedResult.encode(toAssetEntry(contents)), fn, source).then(
    () => undefined,
    (error) => (hasCode(error, Code.NOT_FOUND) ? error : Promise.reject(error)),
  );
}
