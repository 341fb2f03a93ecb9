import { randomUUID } from 'node:crypto';
import type { MessageInitShape } from '@bufbuild/protobuf';
import { slices } from '../../lib/bytes.ts';
import { compressStream, decompressStream } from '../../lib/compression/zstd.ts';
import { Code, hasCode, KilnError } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import type { BlobStream, ByteRange } from '../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { ByteStream, type WriteRequestSchema } from '../../protocol/proto/bytestream.ts';
import { formatReadName, formatUploadName } from '../../protocol/resource-name.ts';
import type { Remote } from './remote.ts';
import { pauseOrThrow } from './retry.ts';

export interface TransferOptions {
  compressed: boolean;
  signal?: AbortSignal;
}

const MESSAGE_SIZE = 512 * KiB;

/** Downloads a range of a blob. After a broken stream it goes on from the byte that it had reached. */
export async function* download(
  remote: Remote,
  digest: Digest,
  { start, end }: ByteRange,
  options: TransferOptions,
): AsyncGenerator<Uint8Array> {
  const { channel, instance, headers, retry, timeoutMs } = remote;
  const { signal } = options;
  // The protocol allows no limit on a compressed read, and has no way to ask for nothing.
  const compressed = options.compressed && end === digest.size;
  const resourceName = formatReadName({ instance, digest, compressed });
  let at = start;
  let sendsLimit = end < digest.size;
  for (let failures = 0; ; failures++) {
    const request = {
      resourceName,
      readOffset: BigInt(at),
      readLimit: sendsLimit ? BigInt(Math.max(end - at, 1)) : 0n,
    };
    const chunks = dataOf(
      channel.serverStream(ByteStream.method.read, request, { signal, headers, stallMs: timeoutMs }),
    );
    try {
      for await (const received of compressed ? decompressStream(chunks, end - at) : chunks) {
        const chunk = received.subarray(0, end - at);
        if (chunk.length > 0) {
          at += chunk.length;
          failures = 0;
          yield chunk;
        }
        if (at === end && end < digest.size && !sendsLimit) return;
      }
      if (at === end) return;
      throw new KilnError(Code.UNAVAILABLE, `the server ended blob ${formatDigest(digest)} at byte ${at}`);
    } catch (error) {
      // bazel-remote takes a limit for the most that the rest of the blob may be.
      if (sendsLimit && hasCode(error, Code.OUT_OF_RANGE)) sendsLimit = false;
      else await pauseOrThrow(error, failures, retry, signal);
    }
  }
}

/** Uploads a blob in one try: its stream can be read only once, so trying again is for whoever can reopen it. */
export async function upload(remote: Remote, { digest, chunks }: BlobStream, options: TransferOptions): Promise<void> {
  const { channel, instance, headers, timeoutMs } = remote;
  const { compressed, signal } = options;
  let offset = 0;
  async function* requests(): AsyncGenerator<MessageInitShape<typeof WriteRequestSchema>> {
    let resourceName = formatUploadName({ instance, uploadId: randomUUID(), digest, compressed });
    for await (const chunk of compressed ? compressStream(chunks) : chunks) {
      for (const data of slices(chunk, MESSAGE_SIZE)) {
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

async function* dataOf(messages: AsyncIterable<{ data: Uint8Array }>): AsyncGenerator<Uint8Array> {
  for await (const { data } of messages) yield data;
}
