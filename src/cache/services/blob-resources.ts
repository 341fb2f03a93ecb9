import { compressStream } from '../../lib/compression/zstd.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { KiB, MiB } from '../../lib/units.ts';
import type { ByteRange } from '../../protocol/blob.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import type { ReadRequest } from '../../protocol/proto/bytestream.ts';
import { type BlobResource, formatUploadName, parseReadName, parseUploadName } from '../../protocol/resource-name.ts';
import type { ByteStreamHandler } from '../../transport/grpc/bytestream-service.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import type { Channel } from '../../transport/grpc/channel.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { receiveWrite, type WriteOutcome } from './bytestream-write.ts';
import { RequestKind, type RequestObserver, reportAndRethrow } from './request-observer.ts';
import { withSecretGuard } from './secret-guard.ts';
import { findSiblingUpload, forwardWrite } from './sibling-uploads.ts';
import type { UploadRegistry } from './upload-registry.ts';

/** What a stream holds in memory at once: a read its next message, and a write what HTTP/2 lets a client send ahead. */
const READ_WINDOW = 512 * KiB;
const WRITE_WINDOW = 4 * MiB;

/** ByteStream, for the names of blobs. */
export function createBlobResources(
  stores: InstanceLookup<BlobStore>,
  { uploads, observer, siblings }: { uploads: UploadRegistry; observer: RequestObserver; siblings: readonly Channel[] },
): ByteStreamHandler {
  return {
    async *read(request, call) {
      const resource = parseReadName(request.resourceName);
      const { instance, digest, compressed } = resource;
      const range = parseReadRange(request, resource);
      call.context.reserve(Math.min(range.end - range.start, READ_WINDOW));
      let [code, sent] = [Code.CANCELLED, 0];
      try {
        for await (const chunk of readResource(stores(instance), resource, range, call.pooledSignal)) {
          sent += chunk.length;
          yield chunk;
        }
        code = Code.OK;
      } catch (error) {
        code = KilnError.from(error).code;
        throw error;
      } finally {
        observer(call, instance, [{ kind: RequestKind.READ_BLOB, digest, code, sent, compressed }]);
      }
    },

    async write(first, rest, call) {
      const resource = parseUploadName(first.resourceName);
      const { instance, digest, compressed } = resource;
      call.context.reserve(Math.max(0, Math.min(digest.size, WRITE_WINDOW) - first.data.length));
      const [kind, report] = [RequestKind.WRITE_BLOB, observer.bind(null, call, instance)];
      const isAheadOfLocalUpload =
        first.writeOffset > 0n && first.writeOffset > (uploads.get(formatUploadName(resource))?.received ?? 0);
      const owner = isAheadOfLocalUpload && (await findSiblingUpload(siblings, first.resourceName, call));
      const write = { resource, first, rest, reserve: (bytes: number) => call.context.reserve(bytes) };
      const writing = owner
        ? forwardWrite(owner.channel, write, call)
        : receiveWrite(withSecretGuard(call.context, stores(instance)), uploads, write);
      const end = await writing.catch(reportAndRethrow(report, kind, [digest]));
      const sent = end.kind === 'finished' ? end.offset - Number(first.writeOffset) : call.context.bytesIn;
      report([{ kind, digest, code: end.kind === 'paused' ? Code.CANCELLED : Code.OK, sent, compressed }]);
      return getCommittedSize(end, resource, call);
    },

    async queryWriteStatus(resourceName, call) {
      const resource = parseUploadName(resourceName);
      const { size } = resource.digest;
      const missing = await stores(resource.instance).findMissing([resource.digest], call.signal);
      if (missing.length === 0) return { committedSize: size, complete: true };
      // An unknown upload is at 0, not NOT_FOUND, on which Bazel gives up. And an unfinished one never reports the
      // full size, which Bazel takes for success.
      const { received = 0 } =
        uploads.get(formatUploadName(resource)) ?? (await findSiblingUpload(siblings, resourceName, call)) ?? {};
      return { committedSize: Math.max(0, Math.min(received, size - 1)), complete: false };
    },
  };
}

function readResource(
  store: BlobStore,
  { digest, compressed }: BlobResource,
  range: ByteRange,
  signal: AbortSignal,
): AsyncIterable<Uint8Array> {
  if (compressed && range.start === 0 && store.readZstd) return store.readZstd(digest, signal);
  const chunks = store.read(digest, { range, signal });
  return compressed ? compressStream(chunks) : chunks;
}

function parseReadRange({ readOffset, readLimit }: ReadRequest, { digest, compressed }: BlobResource): ByteRange {
  if (readLimit < 0n) throw invalidArgument('read_limit', `${readLimit} is negative`);
  if (readLimit > 0n && compressed) throw invalidArgument('read_limit', 'must be 0 for a compressed read');
  if (readOffset < 0n || readOffset > digest.size) {
    throw new KilnError(Code.OUT_OF_RANGE, `read_offset: ${readOffset} is outside the blob's ${digest.size} bytes`);
  }
  const start = Number(readOffset);
  return { start, end: readLimit === 0n ? digest.size : Math.min(digest.size, start + Number(readLimit)) };
}

function getCommittedSize(end: WriteOutcome, { digest, compressed }: BlobResource, call: ServerCall): number {
  if (end.kind === 'paused') return end.received;
  if (!compressed || expectsBlobSize(call)) return digest.size;
  return end.kind === 'finished' ? end.offset : -1;
}

/**
 * After a compressed upload, Bazel and Buck2 accept the count of compressed bytes or -1, and nothing else, also through
 * a proxy that is written in Go. Siso and the Go SDK's `cas` package want the blob's size. Siso calls itself by its
 * package's path, and a program that uses the SDK by any name.
 */
function expectsBlobSize(call: ServerCall): boolean {
  const tool = call.requestMetadata.toolDetails?.toolName ?? '';
  if (tool === 'bazel' || tool === 'buck2') return false;
  return /\bsiso\b|^remote-client$/.test(tool) || (call.header('user-agent')?.includes('grpc-go/') ?? false);
}
