import { invalidArgument, type KilnError } from '../../lib/errors.ts';
import { ByteStream, type ReadRequest, type WriteRequest } from '../../protocol/proto/bytestream.ts';
import { READ_CODEC, WRITE_CODEC } from '../../protocol/wire/bytestream-codecs.ts';
import type { ServerCall } from './call.ts';
import { defineService, type RpcService, withCodec, withStreamCodec } from './service.ts';

/** Implements ByteStream for one kind of resource, such as blobs or log streams. */
export interface ByteStreamHandler {
  read(request: ReadRequest, call: ServerCall): AsyncIterable<Uint8Array>;

  /** Handles an upload whose first request has already been read. Resolves to the committed size. */
  write(first: WriteRequest, rest: AsyncIterator<WriteRequest>, call: ServerCall): Promise<number>;

  /** Handles the upload of a caller whose role may not upload. It throws `denial` unless the upload is an exception. */
  writeAsException?(
    first: WriteRequest,
    rest: AsyncIterator<WriteRequest>,
    call: ServerCall,
    denial: KilnError,
  ): Promise<number>;

  queryWriteStatus(resourceName: string, call: ServerCall): Promise<{ committedSize: number; complete: boolean }>;
}

/** Creates the ByteStream service, which passes each call to the handler for its resource name. */
export function createByteStreamService(findHandler: (resourceName: string) => ByteStreamHandler): RpcService {
  return defineService(ByteStream, {
    read: withCodec(READ_CODEC, (request, call) => findHandler(request.resourceName).read(request, call)),

    write: withStreamCodec(WRITE_CODEC, async (requests, call) => {
      const rest = requests[Symbol.asyncIterator]();
      const { done, value: first } = await rest.next();
      if (done) throw invalidArgument('resource_name', 'the stream ended before its first message');
      const handler = findHandler(first.resourceName);
      const denial = call.context.deferredDenial;
      if (!denial) return await handler.write(first, rest, call);
      if (!handler.writeAsException) throw denial;
      return await handler.writeAsException(first, rest, call, denial);
    }),

    async queryWriteStatus({ resourceName }, call) {
      const { committedSize, complete } = await findHandler(resourceName).queryWriteStatus(resourceName, call);
      return { committedSize: BigInt(committedSize), complete };
    },
  });
}
