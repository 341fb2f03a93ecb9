import { yieldIfDue } from '../../lib/async/yield.ts';
import { sliceBytes } from '../../lib/bytes.ts';
import { Decompressor, decompress } from '../../lib/compression/zstd.ts';
import { Code, hasCode, invalidArgument, quote } from '../../lib/errors.ts';
import { KiB, MiB } from '../../lib/units.ts';
import { verifyBlob } from '../../protocol/blob.ts';
import type { WriteRequest } from '../../protocol/proto/bytestream.ts';
import { formatUploadName, type UploadResource } from '../../protocol/resource-name.ts';
import { type BlobStore, writeBlobs } from '../storage/blob-store.ts';
import type { ResumableUpload } from './resumable-upload.ts';
import type { UploadRegistry } from './upload-registry.ts';

/** A ByteStream Write call whose first message has been read. */
export interface WriteCall {
  readonly resource: UploadResource;
  readonly first: WriteRequest;
  readonly rest: AsyncIterator<WriteRequest>;
  /** Reserves memory that the call will hold. It throws if the server has too little left. */
  readonly reserve: (bytes: number) => void;
}

export type WriteCallOutcome =
  /** The client sent the whole blob. `offset` is where its last message ended, and counts compressed bytes as sent. */
  | { readonly kind: 'finished'; readonly offset: number }
  /** The store had the blob before the client finished sending it. */
  | { readonly kind: 'present' }
  /** The client closed the stream early, and may resume. `received` counts the blob's uncompressed bytes so far. */
  | { readonly kind: 'paused'; readonly received: number };

/** A blob of up to this size that arrives in one message is stored directly, without a resumable upload. */
const MAX_SINGLE_MESSAGE_SIZE = 4 * MiB;
/** A large message is passed to the store in slices of this size, and other calls may run between them. */
const STEP_SIZE = 256 * KiB;

/**
 * Starts or resumes an upload and feeds it the call's messages. The upload stays resumable if the client closes the
 * stream or cancels the call. Other errors abandon it, unless the call stalled and another call has taken over.
 */
export async function receiveWrite(
  store: BlobStore,
  uploads: UploadRegistry,
  call: WriteCall,
): Promise<WriteCallOutcome> {
  const { resource, first } = call;
  const { digest, compressed } = resource;
  const offset = Number(first.writeOffset);
  if (offset === 0 && first.finishWrite && digest.size <= MAX_SINGLE_MESSAGE_SIZE) {
    await writeBlobs(store, [verifyBlob(digest, compressed ? decompress(first.data, digest.size) : first.data)]);
    return { kind: 'finished', offset: first.data.length };
  }

  const name = formatUploadName(resource);
  const resumed = offset === 0 ? undefined : uploads.get(name);
  const received = resumed?.received ?? 0;
  if (offset < 0 || offset > received) {
    // The offset may be from an upload that has since finished, which is not an error.
    if (offset > 0 && (await store.findMissing([digest])).length === 0) return { kind: 'present' };
    throw invalidArgument(
      'write_offset',
      `${offset} is not within the ${received} bytes that this upload has so far; resume from the offset that QueryWriteStatus returns`,
    );
  }

  using handle = resumed ? uploads.acquire(resumed) : uploads.start(name, store, digest);
  const { upload } = handle;
  try {
    // `upload.stored` settles when the store's write ends, which is before the last byte if it already has the blob.
    const fed = await Promise.race([feedUpload(upload, call), upload.stored]);
    if (!fed) return { kind: 'present' };
    // If every byte has arrived, finish even without `finish_write`, because clients take the full size to mean stored.
    if (!fed.finishWrite && upload.received < digest.size) return { kind: 'paused', received: upload.received };
    await upload.finish();
    return { kind: 'finished', offset: fed.offset };
  } catch (error) {
    // A stalled call may be the dead connection of a client that has resumed on a new one, so keep the upload for it.
    const superseded = hasCode(error, Code.DEADLINE_EXCEEDED) && handle.isShared();
    if (!superseded && !hasCode(error, Code.CANCELLED)) upload.abandon();
    throw error;
  }
}

/** Passes a call's messages to an upload. Resolves to undefined if the blob was stored before the messages ended. */
async function feedUpload(
  upload: ResumableUpload,
  { resource, first, rest, reserve }: WriteCall,
): Promise<{ offset: number; finishWrite: boolean } | undefined> {
  // `position` counts the blob's uncompressed bytes. The protocol's `write_offset` starts at the same value, but then
  // advances by the bytes sent, which may be compressed.
  let position = Number(first.writeOffset);
  let offset = position;
  using zstd = resource.compressed ? new Decompressor(resource.digest.size - position, reserve) : undefined;
  for (let request = first; ; ) {
    checkSequence(request, first, offset);
    offset += request.data.length;
    for (const data of zstd ? zstd.push(request.data) : sliceBytes(request.data, STEP_SIZE)) {
      await upload.write(position, data);
      position += data.length;
      // The write to the store has already ended: either the blob was stored before, or `stored` rejects.
      if (upload.settled) return upload.stored.then(() => undefined);
      // Megabytes may have arrived at once, and small calls must not wait for all of them to be hashed.
      if (data.length >= STEP_SIZE) await yieldIfDue();
    }
    if (request.finishWrite) {
      zstd?.finish();
      return { offset, finishWrite: true };
    }
    const next = await rest.next();
    if (next.done) return { offset, finishWrite: false };
    request = next.value;
  }
}

function checkSequence({ resourceName, writeOffset }: WriteRequest, first: WriteRequest, offset: number): void {
  if (resourceName !== '' && resourceName !== first.resourceName) {
    throw invalidArgument('resource_name', `the name changed to ${quote(resourceName)} within one Write call`);
  }
  if (Number(writeOffset) !== offset) throw invalidArgument('write_offset', `expected ${offset}, got ${writeOffset}`);
}
