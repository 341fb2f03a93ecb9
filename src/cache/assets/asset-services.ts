import { create } from '@bufbuild/protobuf';
import { durationMs, timestampMs } from '@bufbuild/protobuf/wkt';
import { forEachConcurrently, without } from '../../lib/async/batches.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, hasCode, invalidArgument, KilnError } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import { type Digest, parseDigest, toDigestMessage } from '../../protocol/digest.ts';
import { type DigestFunction, parseDigestFunction, SHA256 } from '../../protocol/digest-function.ts';
import type { Instances } from '../../protocol/instances.ts';
import { Fetch, type FetchBlobRequest, Push, type PushBlobRequest } from '../../protocol/proto/asset.ts';
import type { Digest as DigestMessage } from '../../protocol/proto/reapi.ts';
import { type Status, StatusSchema } from '../../protocol/proto/status.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { Call } from '../../transport/grpc/call.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';
import { type Tally, tallied } from '../services/lookups.ts';
import { type OutputSource, requireOutputs } from '../services/result-outputs.ts';
import { type AssetCatalog, type AssetName, type Contents, resultWith } from './catalog.ts';
import { type Fetched, type Fetcher, isDownloadable } from './fetcher.ts';
import { findMismatch, Qualifiers } from './qualifiers.ts';

export interface Assets extends Pick<OutputSource, 'blobs' | 'limits'> {
  readonly catalog: AssetCatalog;
  readonly fetcher: Fetcher;
}

type FetchRequest = Omit<FetchBlobRequest, '$typeName'>;
type PushRequest = Omit<PushBlobRequest, '$typeName' | 'blobDigest'>;

const MAX_URIS = 64;
const MAX_URI_LENGTH = 8 * KiB;
const MAX_REFERENCED_DIRECTORIES = 1000;

export function fetchService(instances: Instances<Assets>, tally: Tally): Service {
  const resolve = async (kind: AssetName['kind'], request: FetchRequest, { visit, signal }: Call): Promise<Fetched> => {
    const name = nameOf(kind, request, parseDigestFunction(request.digestFunction) ?? SHA256);
    const { catalog, fetcher } = instances(name.instance);
    const notBefore = request.oldestContentAccepted ? timestampMs(request.oldestContentAccepted) : 0;
    const known = tallied(tally, await catalog.find(name, notBefore, signal));
    if (known) return known;

    const refusal = (code: Code, problem: string): Fetched => ({
      uri: name.uris[0] ?? '',
      failure: new KilnError(code, problem),
    });
    if (!name.uris.some(isDownloadable))
      return refusal(Code.NOT_FOUND, 'it was not pushed, and only http and https are downloaded');
    name.qualifiers.requireSupported(kind);
    if (!visit.may('upload', kind === 'blob' ? 'FetchBlob' : 'FetchDirectory', name.instance)) {
      return refusal(
        Code.PERMISSION_DENIED,
        'it is not in the cache, and this caller may not have the server download it',
      );
    }
    const timeoutMs = request.timeout && durationMs(request.timeout);
    if (timeoutMs && timeoutMs < 0) throw invalidArgument('timeout', 'it is negative');
    return fetcher.fetch(name, { timeoutMs: timeoutMs || undefined, notBefore });
  };

  const answer = (
    fetched: Fetched,
  ): { uri: string; status: Status; digest?: DigestMessage; digestFunction?: number } =>
    'failure' in fetched
      ? { uri: fetched.uri, status: errorToStatus(fetched.failure) }
      : {
          uri: fetched.uri,
          status: create(StatusSchema),
          digest: toDigestMessage(fetched.digest),
          digestFunction: fetched.digest.fn.value,
        };

  return defineService(Fetch, {
    async fetchBlob(request, call) {
      const { digest, ...rest } = answer(await resolve('blob', request, call));
      return { ...rest, blobDigest: digest };
    },

    async fetchDirectory(request, call) {
      const { digest, ...rest } = answer(await resolve('directory', request, call));
      return { ...rest, rootDirectoryDigest: digest };
    },
  });
}

export function pushService(instances: Instances<Assets>, clock: Clock): Service {
  const push = async (
    kind: AssetName['kind'],
    request: PushRequest,
    digest: Digest,
    { signal, visit, invocation }: Call,
  ): Promise<object> => {
    const name = nameOf(kind, request, digest.fn);
    const { catalog, blobs, limits } = instances(name.instance);
    const source = { blobs, limits, signal };
    const lost = await findLost(
      kind === 'blob' ? { blobs: [digest], directories: [] } : { blobs: [], directories: [digest] },
      digest.fn,
      source,
    );
    if (lost) throw new KilnError(Code.FAILED_PRECONDITION, `upload the asset before pushing it: ${lost.message}`);
    // A directory's checksum is that of an archive which is not here.
    const mismatch = kind === 'blob' && (await findMismatch(name.qualifiers.checksums, blobs.read(digest, { signal })));
    if (mismatch) throw invalidArgument('blob_digest', mismatch);

    const references = await storedReferences(request, digest.fn, source);
    const record = {
      origin: { caller: visit.caller, invocation, at: clock.now() },
      digest,
      references,
      obtainedAt: clock.now(),
      expiresAt: request.expireAt && timestampMs(request.expireAt),
    };
    await forEachConcurrently(name.uris, 8, (uri) => catalog.record(name, uri, record, signal));
    return {};
  };
  const digestOf = (request: PushRequest, digest: DigestMessage | undefined, field: string): Digest =>
    parseDigest(digest, field, parseDigestFunction(request.digestFunction));

  return defineService(Push, {
    pushBlob: (request, call) => push('blob', request, digestOf(request, request.blobDigest, 'blob_digest'), call),
    pushDirectory: (request, call) =>
      push('directory', request, digestOf(request, request.rootDirectoryDigest, 'root_directory_digest'), call),
  });
}

function nameOf(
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
async function storedReferences(request: PushRequest, fn: DigestFunction, source: OutputSource): Promise<Contents> {
  if (request.referencesDirectories.length > MAX_REFERENCED_DIRECTORIES) {
    throw invalidArgument('references_directories', `there may be at most ${MAX_REFERENCED_DIRECTORIES}`);
  }
  const blobs = request.referencesBlobs.map((digest) => parseDigest(digest, 'references_blobs', fn));
  const directories: Digest[] = [];
  for (const root of request.referencesDirectories.map((digest) => parseDigest(digest, 'references_directories', fn))) {
    if (!(await findLost({ blobs: [], directories: [root] }, fn, source))) directories.push(root);
  }
  return { blobs: without(blobs, await source.blobs.findMissing(blobs, source.signal)), directories };
}

function findLost(contents: Contents, fn: DigestFunction, source: OutputSource): Promise<KilnError | undefined> {
  return requireOutputs(EncodedResult.encode(resultWith(contents)), fn, source).then(
    () => undefined,
    (error) => (hasCode(error, Code.NOT_FOUND) ? error : Promise.reject(error)),
  );
}
