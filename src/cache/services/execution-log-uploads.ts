import { LRUCache } from 'lru-cache';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { DAY, formatSize, KiB } from '../../lib/units.ts';
import { verifyStream } from '../../protocol/blob.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import type { WriteRequest } from '../../protocol/proto/bytestream.ts';
import { RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { parseUploadName } from '../../protocol/resource-name.ts';
import { peekField } from '../../protocol/wire/field-cursor.ts';
import type { Identity, PresentedCredentials } from '../../transport/auth/identity.ts';
import { REQUEST_METADATA_HEADER, type ServerCall } from '../../transport/grpc/call.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { createBlobResources } from './blob-resources.ts';
import { LOG_HEAD_SIZE, startsAsExecutionLog } from './execution-log-header.ts';
import type { RequestObserver } from './request-observer.ts';
import { UploadRegistry } from './upload-registry.ts';

/*
 * A caller with the role `read` may upload one kind of blob, Bazel's compact execution log, because nothing else shows
 * what its build changed. Admission lets such a call through with its denial deferred, and this module then throws that
 * denial unless the blob is a log.
 */

/** Bazel gives this action id to its uploads of the files that build events refer to. */
const BUILD_EVENT_UPLOAD = 'bes-upload';
/** Every blob takes an entry in the store's index, so a small log counts as this large. */
const MIN_CHARGE = 16 * KiB;
const MAX_TRACKED_CALLERS = 100_000;

export interface ExecutionLogUploadOptions {
  readonly limits: { readonly readerLogSize: number; readonly readerLogBytes: number; readonly idleTransfer: number };
  readonly observer: RequestObserver;
  readonly clock: Clock;
}

/** Returns whether the headers of a ByteStream Write allow that it is a reader's execution log. */
export function mayBeExecutionLog({ name, role }: Identity, request: PresentedCredentials): boolean {
  // An anonymous caller could not be held to an allowance.
  if (role !== 'read' || name === '') return false;
  const metadata = Buffer.from(request.header(REQUEST_METADATA_HEADER) ?? '', 'base64');
  const { actionId, toolInvocationId } = RequestMetadataSchema.field;
  return (
    peekField(metadata, actionId.number).toString() === BUILD_EVENT_UPLOAD &&
    peekField(metadata, toolInvocationId.number).length > 0
  );
}

/** Serves the ByteStream Write calls that `mayBeExecutionLog` let through. */
export class ExecutionLogUploads implements Disposable {
  readonly #stores: InstanceLookup<BlobStore>;
  readonly #options: ExecutionLogUploadOptions;
  /** Readers have a registry of their own, so that they can neither displace nor join other callers' uploads. */
  readonly #uploads: UploadRegistry;
  /** For each caller, the time at which its allowance will be whole again. It refills evenly over a day. */
  readonly #refilledAt = new LRUCache<string, number>({ maxSize: MAX_TRACKED_CALLERS, sizeCalculation: () => 1 });

  constructor(stores: InstanceLookup<BlobStore>, options: ExecutionLogUploadOptions) {
    const { limits, clock } = options;
    this.#stores = stores;
    this.#options = options;
    this.#uploads = new UploadRegistry({
      idleTimeoutMs: limits.idleTransfer,
      maxBlobSize: limits.readerLogSize,
      clock,
    });
  }

  /** Stores the blob if it is an execution log, and otherwise throws `denial`. Resolves to the committed size. */
  write(first: WriteRequest, rest: AsyncIterator<WriteRequest>, call: ServerCall, denial: KilnError): Promise<number> {
    const { limits, observer } = this.#options;
    // Only an upload from the first byte can be checked.
    if (first.writeOffset !== 0n) throw denial;
    if (parseUploadName(first.resourceName).digest.size > limits.readerLogSize) {
      throw new KilnError(
        Code.PERMISSION_DENIED,
        `${denial.message}, except an execution log of up to ${formatSize(limits.readerLogSize)} (raise it with --limit reader-log-size=SIZE)`,
      );
    }
    const admit = (digest: Digest, head: Uint8Array): void => {
      if (!startsAsExecutionLog(head, call.invocation)) throw denial;
      this.#charge(call.context.identity.name, digest.size);
    };
    const stores = (instance: string): BlobStore => withHeadCheck(this.#stores(instance), admit);
    return createBlobResources(stores, { uploads: this.#uploads, observer, siblings: [] }).write(first, rest, call);
  }

  [Symbol.dispose](): void {
    this.#uploads[Symbol.dispose]();
  }

  #charge(caller: string, size: number): void {
    const { limits, clock } = this.#options;
    const now = clock.now();
    const cost = (Math.max(size, MIN_CHARGE) / limits.readerLogBytes) * DAY;
    const refilledAt = Math.max(now, this.#refilledAt.get(caller) ?? 0) + cost;
    // Bazel would retry RESOURCE_EXHAUSTED, and hold up the end of the build for nothing.
    if (refilledAt > now + DAY) {
      throw new KilnError(
        Code.PERMISSION_DENIED,
        `${quote(caller)} has the role read, and may upload only ${formatSize(limits.readerLogBytes)} of execution logs a day (raise it with --limit reader-log-bytes=SIZE)`,
      );
    }
    this.#refilledAt.set(caller, refilledAt);
  }
}

/** Wraps a store so that no byte of a blob reaches it until `admit`, which may throw, has seen the blob's start. */
function withHeadCheck(store: BlobStore, admit: (digest: Digest, head: Uint8Array) => void): BlobStore {
  return {
    findMissing: (digests, signal) => store.findMissing(digests, signal),
    read: (digest, options) => store.read(digest, options),
    readMany: (digests, signal) => store.readMany(digests, signal),

    async write({ digest, chunks }, signal) {
      const rest = chunks[Symbol.asyncIterator]();
      const head = Buffer.allocUnsafe(Math.min(digest.size, LOG_HEAD_SIZE));
      let filled = 0;
      let surplus: Uint8Array = new Uint8Array(0);
      while (filled < head.length) {
        const { done, value } = await rest.next();
        if (done) break;
        const taken = Math.min(value.length, head.length - filled);
        head.set(value.subarray(0, taken), filled);
        filled += taken;
        surplus = value.subarray(taken);
      }
      admit(digest, head.subarray(0, filled));
      async function* replay(): AsyncGenerator<Uint8Array> {
        yield head.subarray(0, filled);
        yield surplus;
        yield* { [Symbol.asyncIterator]: () => rest };
      }
      await store.write(verifyStream(digest, replay()), signal);
    },

    async writeMany(blobs, signal) {
      for (const { digest, data } of blobs) admit(digest, data);
      return await store.writeMany(blobs, signal);
    },
  };
}
