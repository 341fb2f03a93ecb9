import { invalidArgument } from '../../lib/errors.ts';
import { ByteStream, type ReadRequest, type WriteRequest } from '../../protocol/proto/bytestream.ts';
import { READ_CODEC, WRITE_CODEC } from '../../protocol/wire/bytestream-codecs.ts';
import type { ServerCall } from './call.ts';
import { defineService, type RpcService, withCodec, withStreamCodec } from './service.ts';

/** Implements the methods of ByteStream that an upload uses. */
export interface UploadHandler {
  /** Handles an upload whose first request has already been read. Resolves to the committed size. */
  write(first: WriteRequest, rest: AsyncIterator<WriteRequest>, call: ServerCall): Promise<number>;

  queryWriteStatus(resourceName: string, call: ServerCall): Promise<{ committedSize: number; complete: boolean }>;
}

/** Implements ByteStream for one kind of resource, such as blobs or log streams. */
export interface ByteStreamHandler extends UploadHandler {
  read(request: ReadRequest, call: ServerCall): AsyncIterable<Uint8Array>;

  /** Handles the uploads of callers whose role may not upload, and who were admitted as an exception. */
  exceptions?: UploadHandler;
}

/** Creates the ByteStream service, which passes each call to the handler for its resource name. */
export function createByteStreamService(findHandler: (resourceName: string) => ByteStreamHandler): RpcService {
  const findUploadHandler = (resourceName: string, { context }: ServerCall): UploadHandler => {
    const handler = findHandler(resourceName);
    if (!context.deferredDenial) return handler;
    if (handler.exceptions) return handler.exceptions;
    throw context.deferredDenial;
  };
  return defineService(ByteStream, {
    read: withCodec(READ_CODEC, (request, call) => findHandler(request.resourceName).read(request, call)),

    write: withStreamCodec(WRITE_CODEC, async (requests, call) => {
      const rest = requests[Symbol.asyncIterator]();
      const { done, value: first } = await rest.next();
      if (done) throw invalidArgument('resource_name', 'the stream ended before its first message');
      return await findUploadHandler(first.resourceName, call).write(first, rest, call);
    }),

    async queryWriteStatus({ resourceName }, call) {
      const { committedSize, complete } = await findUploadHandler(resourceName, call).queryWriteStatus(
        resourceName,
        call,
      );
      return { committedSize: BigInt(committedSize), complete };
    },
  });
}
