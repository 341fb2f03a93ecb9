import type { ByteRange } from '../core/blob.ts';
import { Code, invalidArgument, KilnError } from '../core/errors.ts';
import type { Instances } from '../core/instances.ts';
import { type BlobResource, formatUploadName, parseReadName, parseUploadName } from '../core/resource-name.ts';
import { compressStream } from '../core/zstd.ts';
import { ByteStream, type ReadRequest } from '../proto/bytestream.ts';
import type { Call } from '../rpc/call.ts';
import { defineService, type Service } from '../rpc/service.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { receiveWrite, type WriteEnd } from './bytestream-write.ts';
import type { Uploads } from './uploads.ts';

export function byteStreamService(stores: Instances<BlobStore>, uploads: Uploads): Service {
  return defineService(ByteStream, {
    async *read(request, call) {
      const resource = parseReadName(request.resourceName);
      const range = rangeOf(request, resource);
      const chunks = stores(resource.instance).read(resource.digest, { range, signal: call.signal });
      for await (const data of resource.compressed ? compressStream(chunks) : chunks) yield { data };
    },

    async write(requests, call) {
      const rest = requests[Symbol.asyncIterator]();
      const { done, value: first } = await rest.next();
      if (done) throw invalidArgument('resource_name', 'the stream ended before its first message');
      const resource = parseUploadName(first.resourceName);
      const end = await receiveWrite(stores(resource.instance), uploads, { resource, first, rest });
      return { committedSize: BigInt(committedSize(end, resource, call)) };
    },

    async queryWriteStatus({ resourceName }, call) {
      const resource = parseUploadName(resourceName);
      const { size } = resource.digest;
      const missing = await stores(resource.instance).findMissing([resource.digest], call.signal);
      if (missing.length === 0) return { committedSize: BigInt(size), complete: true };
      // An unknown upload is at 0, not NOT_FOUND, on which Bazel gives up. And an unfinished one never reports the
      // full size, which Bazel takes for success.
      const received = uploads.get(formatUploadName(resource))?.received ?? 0;
      return { committedSize: BigInt(Math.max(0, Math.min(received, size - 1))), complete: false };
    },
  });
}

function rangeOf({ readOffset, readLimit }: ReadRequest, { digest, compressed }: BlobResource): ByteRange {
  if (readLimit < 0n) throw invalidArgument('read_limit', `${readLimit} is negative`);
  if (readLimit > 0n && compressed) throw invalidArgument('read_limit', 'must be 0 for a compressed read');
  if (readOffset < 0n || readOffset > digest.size) {
    throw new KilnError(Code.OUT_OF_RANGE, `read_offset: ${readOffset} is outside the blob's ${digest.size} bytes`);
  }
  const start = Number(readOffset);
  return { start, end: readLimit === 0n ? digest.size : Math.min(digest.size, start + Number(readLimit)) };
}

function committedSize(end: WriteEnd, { digest, compressed }: BlobResource, call: Call): number {
  if (end.kind === 'paused') return end.received;
  if (!compressed || expectsBlobSize(call)) return digest.size;
  return end.kind === 'finished' ? end.offset : -1;
}

/**
 * After a compressed upload, Bazel and Buck2 accept the count of compressed bytes or -1, and nothing else. Siso and
 * the Go SDK's `cas` package accept only the blob's size. The SDK calls itself `remote-client` or sends no name.
 */
function expectsBlobSize(call: Call): boolean {
  const tool = call.requestMetadata.toolDetails?.toolName;
  if (tool) return tool === 'siso' || tool === 'remote-client';
  return call.header('user-agent')?.includes('grpc-go/') ?? false;
}
