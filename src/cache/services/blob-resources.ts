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
import { receiveWrite, type WriteCallOutcome } from './bytestream-write.ts';
import { RequestKind, type RequestObserver, reportAndRethrow } from './request-observer.ts';
import type { ScopeAllowances } from './scope-allowances.ts';
import { findSiblingUpload, forwardWrite } from './sibling-uploads.ts';
import { withUploadGuards } from './upload-guards.ts';
import type { UploadRegistry } from './upload-registry.ts';

interface BlobResourceOptions {
  readonly uploads: UploadRegistry;
  readonly observer: RequestObserver;
  readonly siblings: readonly Channel[];
  /** This is absent for uploads that have an allowance of their own. */
  readonly allowances?: ScopeAllowances;
}

/** A read reserves this much memory, for the next message that it sends. */
const READ_WINDOW = 512 * KiB;
/** A write reserves this much memory, for the data that HTTP/2 flow control lets the client send ahead. */
const WRITE_WINDOW = 4 * MiB;

/**
 * Creates the ByteStream handler for the resource names of CAS blobs. `siblings` are channels to the server's other
 * processes, one of which may hold the upload that a client resumes. `uploads` holds this process's unfinished uploads.
 * `observer` is told the outcome of each read and write, with the number of bytes `sent` after any compression.
 */
export function createBlobResources(
  stores: InstanceLookup<BlobStore>,
  { uploads, observer, siblings, allowances }: BlobResourceOptions,
): ByteStreamHandler {
  return {
    async *read(request, call) {
      const resource = parseReadName(request.resourceName);
      const { instance, digest, compressed } = resource;
      const range = parseReadRange(request, resource);
      // This counts against the server's memory for requests until the call ends, and throws if too little is left.
      call.context.reserve(Math.min(range.end - range.start, READ_WINDOW));
      // The code stays CANCELLED if the client stops reading, which ends this generator at a `yield`.
      let code = Code.CANCELLED;
      let sent = 0;
      try {
        // `pooledSignal` is a cheaper `signal` that a later call reuses, so it must not be kept after this one ends.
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
      // The first message's memory was reserved when it arrived.
      call.context.reserve(Math.max(0, Math.min(digest.size, WRITE_WINDOW) - first.data.length));
      const kind = RequestKind.WRITE_BLOB;
      const report = observer.bind(null, call, instance);
      // If this process lacks the bytes before the offset, a sibling may have them. Then it must get the rest too.
      const isAheadOfLocalUpload =
        first.writeOffset > 0n && first.writeOffset > (uploads.get(formatUploadName(resource))?.received ?? 0);
      const owner = isAheadOfLocalUpload && (await findSiblingUpload(siblings, first.resourceName, call));
      const write = { resource, first, rest, reserve: (bytes: number) => call.context.reserve(bytes) };
      const writing = owner
        ? forwardWrite(owner.channel, write, call)
        : receiveWrite(withUploadGuards(call.context, stores(instance), allowances), uploads, write);
      const outcome = await writing.catch(reportAndRethrow(report, kind, [digest]));
      // `paused` means that the client closed the stream early, and `present` that the blob was already stored. For
      // `finished`, `offset` is where the client's last message ended.
      const sent = outcome.kind === 'finished' ? outcome.offset - Number(first.writeOffset) : call.context.bytesIn;
      report([{ kind, digest, code: outcome.kind === 'paused' ? Code.CANCELLED : Code.OK, sent, compressed }]);
      return getCommittedSize(outcome, resource, call);
    },

    async queryWriteStatus(resourceName, call) {
      const resource = parseUploadName(resourceName);
      const { size } = resource.digest;
      const missing = await stores(resource.instance).findMissing([resource.digest], call.signal);
      if (missing.length === 0) return { committedSize: size, complete: true };
      // Report an unknown upload at offset 0, because Bazel gives up on NOT_FOUND. Never report the full size for an
      // unfinished upload, because Bazel takes that to mean success.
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

/** Returns the `committed_size` of a Write. For a compressed upload, -1 means that the blob was already stored. */
function getCommittedSize(outcome: WriteCallOutcome, { digest, compressed }: BlobResource, call: ServerCall): number {
  if (outcome.kind === 'paused') return outcome.received;
  if (!compressed || expectsBlobSize(call)) return digest.size;
  return outcome.kind === 'finished' ? outcome.offset : -1;
}

/**
 * Clients disagree on the `committed_size` of a compressed upload. Bazel and Buck2 accept only the number of compressed
 * bytes or -1, even behind a proxy that is written in Go. Siso and the Go SDK's `cas` package expect the blob's size.
 * Siso's tool name is its package path, and the SDK's is `remote-client`. A program that uses the SDK can set any other
 * name, so the user agent identifies it.
 */
function expectsBlobSize(call: ServerCall): boolean {
  const tool = call.requestMetadata.toolDetails?.toolName ?? '';
  if (tool === 'bazel' || tool === 'buck2') return false;
  return /\bsiso\b|^remote-client$/.test(tool) || (call.header('user-agent')?.includes('grpc-go/') ?? false);
}
