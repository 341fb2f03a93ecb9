import { invalidArgument } from '../../lib/errors.ts';
import { ByteStream, type ReadRequest, type WriteRequest } from '../../protocol/proto/bytestream.ts';
import { READ_CODEC, WRITE_CODEC } from '../../protocol/wire/bytestream-codecs.ts';
import type { Call } from './call.ts';
import { defineService, type Service, withCodec, withStreamCodec } from './service.ts';

/** One kind of thing that ByteStream moves, such as blobs or logs. */
export interface Resources {
  read(request: ReadRequest, call: Call): AsyncIterable<Uint8Array>;

  /** Resolves to the committed size. */
  write(first: WriteRequest, rest: AsyncIterator<WriteRequest>, call: Call): Promise<number>;

  status(resourceName: string, call: Call): Promise<{ committedSize: number; complete: boolean }>;
}

export function byteStreamService(kindOf: (resourceName: string) => Resources): Service {
  return defineService(ByteStream, {
    read: withCodec(READ_CODEC, (request, call) => kindOf(request.resourceName).read(request, call)),

    write: withStreamCodec(WRITE_CODEC, async (requests, call) => {
      const rest = requests[Symbol.asyncIterator]();
      const { done, value: first } = await rest.next();
      if (done) throw invalidArgument('resource_name', 'the stream ended before its first message');
      return await kindOf(first.resourceName).write(first, rest, call);
    }),

    async queryWriteStatus({ resourceName }, call) {
      const { committedSize, complete } = await kindOf(resourceName).status(resourceName, call);
      return { committedSize: BigInt(committedSize), complete };
    },
  });
}
