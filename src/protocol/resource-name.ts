import { invalidArgument, quote } from '../lib/errors.ts';
import { KiB } from '../lib/units.ts';
import { type Digest, formatDigest, parseDigest } from './digest.ts';
import { findDigestFunction } from './digest-function.ts';

/** The blob that a ByteStream resource name refers to. */
export interface BlobResource {
  readonly instance: string;
  readonly digest: Digest;
  /** Whether the bytes are transferred zstd-compressed. */
  readonly compressed: boolean;
}

export interface UploadResource extends BlobResource {
  readonly uploadId: string;
}

/**
 * An instance name may not have one of these as a segment. The first reserved word in a resource name therefore marks
 * the end of its instance name.
 */
const RESERVED_WORDS = new Set([
  'actionResults',
  'actions',
  'blobs',
  'capabilities',
  'compressed-blobs',
  'operations',
  'uploads',
]);
const MAX_INSTANCE_BYTES = 256;
const MAX_UPLOAD_ID_LENGTH = 256;
/** This length leaves room for the metadata that a client may append to an upload's name. */
const MAX_NAME_LENGTH = 16 * KiB;
const FIELD = 'resource_name';
const BLOB_FORM = '{blobs|compressed-blobs/zstd}/[FUNCTION/]HASH/SIZE';

/** Validates an instance name and removes redundant slashes, so that `a/b` and `/a//b/` name the same instance. */
export function parseInstanceName(name: string, field = 'instance_name'): string {
  if (name === '') return name;
  if (Buffer.byteLength(name) > MAX_INSTANCE_BYTES) {
    throw invalidArgument(field, `an instance name is at most ${MAX_INSTANCE_BYTES} bytes long; this limit is fixed`);
  }
  if (/\p{Cc}/u.test(name)) throw invalidArgument(field, `the instance name ${quote(name)} has a control character`);
  const segments = splitResourceName(name);
  const reserved = segments.find(isReservedWord);
  if (reserved) throw invalidArgument(field, `the instance name ${quote(name)} has the reserved word "${reserved}"`);
  return segments.join('/');
}

/** Parses the resource name of a ByteStream read. Throws INVALID_ARGUMENT if it is malformed. */
export function parseReadName(name: string): BlobResource {
  const [instance, rest] = splitInstance(name);
  const blob = takeBlob(rest);
  if (!blob || rest.length > 0) throw invalidArgument(FIELD, `${quote(name)} is not [INSTANCE/]${BLOB_FORM}`);
  return { instance, ...blob };
}

/** Parses the resource name of a ByteStream write. Segments after the size are client metadata, and are ignored. */
export function parseUploadName(name: string): UploadResource {
  const [instance, [keyword, uploadId = '', ...rest]] = splitInstance(name);
  const blob = keyword === 'uploads' && uploadId.length <= MAX_UPLOAD_ID_LENGTH ? takeBlob(rest) : undefined;
  if (!blob) throw invalidArgument(FIELD, `${quote(name)} is not [INSTANCE/]uploads/UUID/${BLOB_FORM}`);
  return { instance, uploadId, ...blob };
}

export function formatReadName(resource: BlobResource): string {
  return prefixWithInstance(resource.instance, formatBlobPath(resource));
}

export function formatUploadName(resource: UploadResource): string {
  return prefixWithInstance(resource.instance, `uploads/${resource.uploadId}/${formatBlobPath(resource)}`);
}

/** Parses the output of `formatDigest`. */
export function parseDigestText(text: string, field: string): Digest {
  // A digest has at most three segments, so a fourth is enough to show that the text has too many.
  const segments = text.split('/', 4);
  const digest = takeDigest(segments, field);
  if (!digest || segments.length > 0) throw invalidArgument(field, `${quote(text)} is not [FUNCTION/]HASH/SIZE`);
  return digest;
}

/** Splits the name of an operation or a bot session, `INSTANCE/ID`, at its last slash. */
export function parseScopedName(name: string, field: string): { instance: string; id: string } {
  const slash = name.lastIndexOf('/');
  return { instance: parseInstanceName(name.slice(0, Math.max(slash, 0)), field), id: name.slice(slash + 1) };
}

export function formatScopedName(instance: string, id: string): string {
  return `${instance}/${id}`;
}

export function isReservedWord(segment: string): boolean {
  return RESERVED_WORDS.has(segment);
}

/** Returns the non-empty segments of a name. Throws INVALID_ARGUMENT if the name is too long. */
export function splitResourceName(name: string, field = FIELD): string[] {
  if (name.length > MAX_NAME_LENGTH)
    throw invalidArgument(field, `a name has at most ${MAX_NAME_LENGTH} characters; this limit is fixed`);
  return name.split('/').filter((segment) => segment !== '');
}

/** Splits a name before its first reserved word. Without one, `rest` is empty, which the callers reject. */
function splitInstance(name: string): [instance: string, rest: string[]] {
  const segments = splitResourceName(name);
  const keywordAt = segments.findIndex(isReservedWord);
  if (keywordAt < 0) return ['', []];
  return [parseInstanceName(segments.slice(0, keywordAt).join('/'), FIELD), segments.slice(keywordAt)];
}

/** Parses a blob's path and removes it from the front of `segments`. */
function takeBlob(segments: string[]): Omit<BlobResource, 'instance'> | undefined {
  const keyword = segments.shift();
  const compressed = keyword === 'compressed-blobs';
  if (!compressed && keyword !== 'blobs') return undefined;
  const compressor = compressed ? (segments.shift() ?? '') : undefined;
  if (compressor !== undefined && compressor !== 'zstd') {
    throw invalidArgument(FIELD, `the compressor ${quote(compressor)} is not supported; use zstd`);
  }
  const digest = takeDigest(segments, FIELD);
  return digest && { digest, compressed };
}

/** Parses `[FUNCTION/]HASH/SIZE` and removes it from the front of `segments`. */
function takeDigest(segments: string[], field: string): Digest | undefined {
  const fn = findDigestFunction(segments[0] ?? '');
  if (fn) segments.shift();
  const [hash, size] = segments.splice(0, 2);
  // A minus sign passes this check so that `parseDigest` rejects it, with a message that says the size is negative.
  if (hash === undefined || size === undefined || !/^-?\d{1,20}$/.test(size)) return undefined;
  return parseDigest({ hash, sizeBytes: BigInt(size) }, field, fn);
}

function formatBlobPath({ digest, compressed }: BlobResource): string {
  return `${compressed ? 'compressed-blobs/zstd' : 'blobs'}/${formatDigest(digest)}`;
}

function prefixWithInstance(instance: string, path: string): string {
  return instance === '' ? path : `${instance}/${path}`;
}
