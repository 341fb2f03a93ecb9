import type { MessageInitShape } from '@bufbuild/protobuf';
import { SECOND } from '../../lib/units.ts';
import { ByteStream, type WriteRequestSchema } from '../../protocol/proto/bytestream.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import type { Channel } from '../../transport/grpc/channel.ts';
import type { WriteCall, WriteCallOutcome } from './bytestream-write.ts';

/*
 * A server can run as several processes, which are siblings. An unfinished upload lives in one of them, but a client
 * that reconnects may reach another. That process finds the upload and forwards the rest of the write to its owner.
 */

/** This header marks a call from a sibling, which must not be forwarded again. */
const SIBLING_HEADER = 'kiln-sibling';
const headers = { [SIBLING_HEADER]: 'true' };
const TIMEOUT = 5 * SECOND;

/** Finds the sibling that has received the most of an upload. A sibling that fails to answer counts as having none. */
export async function findSiblingUpload(
  siblings: readonly Channel[],
  resourceName: string,
  call: ServerCall,
): Promise<{ channel: Channel; received: number } | undefined> {
  const queryStatus = async (channel: Channel): Promise<{ channel: Channel; received: number }> => {
    const status = channel.unary(ByteStream.method.queryWriteStatus, { resourceName }, { headers, timeoutMs: TIMEOUT });
    return {
      channel,
      received: await status.then(
        ({ committedSize }) => Number(committedSize),
        () => 0,
      ),
    };
  };
  const answers = call.header(SIBLING_HEADER) ? [] : await Promise.all(siblings.map(queryStatus));
  return answers.filter(({ received }) => received > 0).sort((a, b) => b.received - a.received)[0];
}

/**
 * Forwards a Write call to the sibling that holds its upload. The outcome is `finished` if the client sent the whole
 * blob, `present` if the blob was already stored, and `paused` if the client closed the stream early.
 */
export async function forwardWrite(
  channel: Channel,
  { resource, first, rest }: WriteCall,
  { signal }: ServerCall,
): Promise<WriteCallOutcome> {
  let last = first;
  async function* requests(): AsyncGenerator<MessageInitShape<typeof WriteRequestSchema>> {
    for (let next: IteratorResult<typeof first> = { value: first }; !next.done; next = await rest.next()) {
      last = next.value;
      yield last;
      if (last.finishWrite) return;
    }
  }
  const committed = Number(
    (await channel.clientStream(ByteStream.method.write, requests(), { headers, signal })).committedSize,
  );
  if (last.finishWrite) return { kind: 'finished', offset: Number(last.writeOffset) + last.data.length };
  // For a blob that was already stored, the sibling answers with its size, or with -1 if the upload is compressed.
  return committed === -1 || committed === resource.digest.size
    ? { kind: 'present' }
    : { kind: 'paused', received: committed };
}
