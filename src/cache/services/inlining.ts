import { clone, toBinary } from '@bufbuild/protobuf';
import { zip } from '../../lib/async/batches.ts';
import { invalidArgument } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import { type Blob, createBlob } from '../../protocol/blob.ts';
import { type Digest, formatDigest, parseDigest, toDigestMessage } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { type ActionResult, ActionResultSchema, type Digest as DigestMessage } from '../../protocol/proto/reapi.ts';
import { type BlobStore, writeBlobs } from '../storage/blob-store.ts';
import { isDigestSet } from './result-digests.ts';

/** The fields of a GetActionResult or Execute request that ask for contents to be inlined in the reply. */
export interface InlineRequest {
  readonly inlineStdout: boolean;
  readonly inlineStderr: boolean;
  readonly inlineOutputFiles: readonly string[];
}

/** Inlining keeps a reply within this size, safely below the 4 MiB that gRPC clients accept by default. */
const MAX_REPLY_SIZE = 3 * MiB;
/** An allowance for the protobuf tag and lengths that an inlined field adds. */
const FIELD_OVERHEAD = 8;
const NO_BYTES = new Uint8Array(0);

/** A result's stdout, stderr or output file. Each has a digest, and may also have its contents inlined. */
interface InlineSlot {
  /** The name of the digest's field in the `ActionResult`, for error messages. */
  readonly field: string;
  readonly digest: DigestMessage | undefined;
  readonly bytes: Uint8Array;
  isRequested(request: InlineRequest, paths: ReadonlySet<string>): boolean;
  set(digest: DigestMessage, bytes: Uint8Array): void;
}

/**
 * Moves inlined contents to the CAS, and returns a copy with digests instead. With none inlined, returns `original`.
 */
export async function storeInlined(
  store: BlobStore,
  original: ActionResult,
  fn: DigestFunction,
  signal?: AbortSignal,
): Promise<ActionResult> {
  if (listSlots(original).every(({ bytes }) => bytes.length === 0)) return original;
  const result = clone(ActionResultSchema, original);
  const blobs: Blob[] = [];
  for (const slot of listSlots(result).filter(({ bytes }) => bytes.length > 0)) {
    const blob = createBlob(fn, slot.bytes);
    const field = `action_result.${slot.field}`;
    if (isDigestSet(slot.digest) && formatDigest(parseDigest(slot.digest, field, fn)) !== formatDigest(blob.digest)) {
      throw invalidArgument(
        field,
        `the digest does not match the inlined bytes, whose digest is ${formatDigest(blob.digest)}`,
      );
    }
    blobs.push(blob);
    slot.set(toDigestMessage(blob.digest), NO_BYTES);
  }
  await writeBlobs(store, blobs, signal);
  return result;
}

export function wantsInlining(request: InlineRequest): boolean {
  return request.inlineStdout || request.inlineStderr || request.inlineOutputFiles.length > 0;
}

/**
 * Returns a copy of the result with as many of the requested contents inlined as fit, or `original` if none applies.
 * The request is only a hint, so a blob that cannot be read is left out and causes no error.
 */
export async function inlineRequested(
  store: BlobStore,
  original: ActionResult,
  fn: DigestFunction,
  request: InlineRequest,
): Promise<ActionResult> {
  if (!wantsInlining(request)) return original;
  const paths = new Set(request.inlineOutputFiles);
  const isWanted = (slot: InlineSlot): boolean => slot.isRequested(request, paths) && Boolean(slot.digest?.sizeBytes);
  if (!listSlots(original).some(isWanted)) return original;

  const result = clone(ActionResultSchema, original);
  let budget = MAX_REPLY_SIZE - toBinary(ActionResultSchema, result).length;
  const chosen: { slot: InlineSlot; digest: Digest }[] = [];
  for (const slot of listSlots(result).filter(isWanted)) {
    const digest = parseDigest(slot.digest, slot.field, fn);
    if (digest.size + FIELD_OVERHEAD > budget) continue;
    budget -= digest.size + FIELD_OVERHEAD;
    chosen.push({ slot, digest });
  }
  const outcomes = await store.readMany(chosen.map(({ digest }) => digest)).catch(() => chosen.map(() => undefined));
  for (const [{ slot, digest }, bytes] of zip(chosen, outcomes)) {
    if (bytes instanceof Uint8Array) slot.set(toDigestMessage(digest), bytes);
  }
  return result;
}

function listSlots(result: ActionResult): InlineSlot[] {
  const streams = (['stdout', 'stderr'] as const).map(
    (name): InlineSlot => ({
      field: `${name}_digest`,
      digest: result[`${name}Digest`],
      bytes: result[`${name}Raw`],
      isRequested: (request) => (name === 'stdout' ? request.inlineStdout : request.inlineStderr),
      set(digest, bytes) {
        result[`${name}Digest`] = digest;
        result[`${name}Raw`] = bytes;
      },
    }),
  );
  const files = result.outputFiles.map(
    (file, index): InlineSlot => ({
      field: `output_files[${index}].digest`,
      digest: file.digest,
      bytes: file.contents,
      isRequested: (_, paths) => paths.has(file.path),
      set(digest, bytes) {
        file.digest = digest;
        file.contents = bytes;
      },
    }),
  );
  return [...streams, ...files];
}
