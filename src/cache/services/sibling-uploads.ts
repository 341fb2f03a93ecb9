import type { MessageInitShape } from '@bufbuild/protobuf';
import { SECOND } from '../../lib/units.ts';
import { ByteStream, type WriteRequestSchema } from '../../protocol/proto/bytestream.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import type { Channel } from '../../transport/grpc/channel.ts';
import type { WriteCall, WriteOutcome } from './bytestream-write.ts';

/* An unfinished upload lives in one of a server's processes, and the client's next connection may reach another. */

/** Marks a question that must not be passed on again. */
const headers = { 'kiln-sibling': 'true' };
const TIMEOUT = 5 * SECOND;

/** The other process that has most of an upload, if one has any. */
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
  const answers = call.header('kiln-sibling') ? [] : await Promise.all(siblings.map(queryStatus));
  return answers.filter(({ received }) => received > 0).sort((a, b) => b.received - a.received)[0];
}

export async function forwardWrite(
  channel: Channel,
  { resource, first, rest }: WriteCall,
  { signal }: ServerCall,
): Promise<WriteOutcome> {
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
  return committed === -1 || committed === resource.digest.size
    ? { kind: 'present' }
    : { kind: 'paused', received: committed };
}
