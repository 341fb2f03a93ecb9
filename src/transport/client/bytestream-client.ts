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
  compressed: boolean;
  signal?: AbortSignal;
}

const MAX_WRITE_SIZE = 512 * KiB;

/** Downloads a range of a blob. After a broken stream it goes on from the byte that it had reached. */
export async function* readByteStream(
  remote: RemoteInstance,
  digest: Digest,
  { start, end }: ByteRange,
  options: ByteStreamOptions,
): AsyncGenerator<Uint8Array> {
  const { channel, instance, headers, retry, timeoutMs } = remote;
  const { signal } = options;
  // The protocol allows no limit on a compressed read, and has no way to ask for nothing.
  const compressed = options.compressed && end === digest.size;
  const resourceName = formatReadName({ instance, digest, compressed });
  let offset = start;
  let sendsLimit = end < digest.size;
  for (let failures = 0; ; failures++) {
    const request = {
      resourceName,
      readOffset: BigInt(offset),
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
          failures = 0;
          yield chunk;
        }
        if (offset === end && end < digest.size && !sendsLimit) return;
      }
      if (offset === end) return;
      throw new KilnError(Code.UNAVAILABLE, `the server ended blob ${formatDigest(digest)} at byte ${offset}`);
    } catch (error) {
      // bazel-remote takes a limit for the most that the rest of the blob may be.
      if (sendsLimit && hasCode(error, Code.OUT_OF_RANGE)) sendsLimit = false;
      else await backOffOrThrow(error, failures, retry, signal);
    }
  }
}

/** Uploads a blob in one try: its stream can be read only once, so trying again is for whoever can reopen it. */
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
        resourceName = '';
      }
    }
    yield { resourceName, writeOffset: BigInt(offset), finishWrite: true };
  }
  const reply = await channel.clientStream(ByteStream.method.write, requests(), {
    signal,
    headers,
    stallMs: timeoutMs,
  });
  const accepted = compressed ? [digest.size, offset, -1] : [digest.size];
  if (!accepted.includes(Number(reply.committedSize))) {
    throw new KilnError(
      Code.UNAVAILABLE,
      `the server kept ${reply.committedSize} bytes of blob ${formatDigest(digest)}`,
    );
  }
}

async function* extractData(messages: AsyncIterable<{ data: Uint8Array }>): AsyncGenerator<Uint8Array> {
  for await (const { data } of messages) yield data;
}
