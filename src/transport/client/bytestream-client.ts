import { randomUUID } from 'node:crypto';
import type { MessageInitShape } from '@bufbuild/protobuf';
import { sliceBytes } from '../../lib/bytes.ts';
import { compressStream, decompressStream } from '../../lib/compression/zstd.ts';
import { Code, hasCode, KilnError } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import type { BlobStream, ByteRange } from '../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { ByteStream, type WriteRequestSchema } from '../../protocol/proto/bytestream.ts';
import { formatReadName, formatUploadName } from '../../protocol/resource-name.ts';
import type { RemoteInstance } from './remote-instance.ts';
import { backOffOrThrow } from './retry.ts';

export interface ByteStreamOptions {
  /** Whether to transfer the bytes zstd-compressed. The caller passes and gets uncompressed bytes either way. */
  compressed: boolean;
  signal?: AbortSignal;
}

/** An upload sends at most this much data in one `WriteRequest`. */
const MAX_WRITE_SIZE = 512 * KiB;

/** Downloads a range of a blob, without verifying it. After a transient failure, it resumes at the offset reached. */
export async function* readByteStream(
  remote: RemoteInstance,
  digest: Digest,
  { start, end }: ByteRange,
  options: ByteStreamOptions,
): AsyncGenerator<Uint8Array> {
  const { channel, instance, headers, retry, timeoutMs } = remote;
  const { signal } = options;
  // The protocol does not allow `read_limit` on a compressed read, so only a read to the end can be compressed.
  const compressed = options.compressed && end === digest.size;
  const resourceName = formatReadName({ instance, digest, compressed });
  let offset = start;
  let sendsLimit = end < digest.size;
  for (let failures = 0; ; failures++) {
    const request = {
      resourceName,
      readOffset: BigInt(offset),
      // A limit of 0 means no limit, so an empty range asks for one byte and discards it.
      readLimit: sendsLimit ? BigInt(Math.max(end - offset, 1)) : 0n,
    };
    const chunks = extractData(
      channel.serverStream(ByteStream.method.read, request, { signal, headers, stallMs: timeoutMs }),
    );
    try {
      for await (const received of compressed ? decompressStream(chunks, end - offset) : chunks) {
        const chunk = received.subarray(0, end - offset);
        if (chunk.length > 0) {
          offset += chunk.length;
          // Progress resets the count, so that only consecutive failures use up the retries.
          failures = 0;
          yield chunk;
        }
        // Without a limit the server sends the rest of the blob, so the read is cancelled at the end of the range.
        if (offset === end && end < digest.size && !sendsLimit) return;
      }
      if (offset === end) return;
      throw new KilnError(
        Code.UNAVAILABLE,
        `the server ended blob ${formatDigest(digest)} early, at byte ${offset} of ${end}`,
      );
    } catch (error) {
      // bazel-remote fails a read whose limit is less than the rest of the blob. Retry without one, and stop early.
      if (sendsLimit && hasCode(error, Code.OUT_OF_RANGE)) sendsLimit = false;
      else await backOffOrThrow(error, failures, retry, signal);
    }
  }
}

/** Uploads a blob, without retrying. A `BlobStream` can be read only once, so the caller must reopen it to retry. */
export async function writeByteStream(
  remote: RemoteInstance,
  { digest, chunks }: BlobStream,
  options: ByteStreamOptions,
): Promise<void> {
  const { channel, instance, headers, timeoutMs } = remote;
  const { compressed, signal } = options;
  let offset = 0;
  async function* requests(): AsyncGenerator<MessageInitShape<typeof WriteRequestSchema>> {
    let resourceName = formatUploadName({ instance, uploadId: randomUUID(), digest, compressed });
    for await (const chunk of compressed ? compressStream(chunks) : chunks) {
      for (const data of sliceBytes(chunk, MAX_WRITE_SIZE)) {
        const writeOffset = BigInt(offset);
        offset += data.length;
        const finishWrite = !compressed && offset === digest.size;
        yield { resourceName, writeOffset, data, finishWrite };
        if (finishWrite) return;
        // Only the first request needs the resource name.
        resourceName = '';
      }
    }
    // The length of a compressed stream is known only at its end, so it needs a last, empty request. So does an empty
    // blob.
    yield { resourceName, writeOffset: BigInt(offset), finishWrite: true };
  }
  const reply = await channel.clientStream(ByteStream.method.write, requests(), {
    signal,
    headers,
    stallMs: timeoutMs,
  });
  // For a compressed upload, servers report the blob's size, the compressed size, or -1 if they already had the blob.
  const accepted = compressed ? [digest.size, offset, -1] : [digest.size];
  if (!accepted.includes(Number(reply.committedSize))) {
    throw new KilnError(
      Code.UNAVAILABLE,
      `the upload of blob ${formatDigest(digest)} is incomplete: the server committed ${reply.committedSize} bytes`,
    );
  }
}

async function* extractData(messages: AsyncIterable<{ data: Uint8Array }>): AsyncGenerator<Uint8Array> {
  for await (const { data } of messages) yield data;
}
