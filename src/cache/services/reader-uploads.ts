import type { Clock } from '../../lib/clock.ts';
import { DailyAllowances } from '../../lib/daily-allowances.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { formatSize, KiB } from '../../lib/units.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import type { WriteRequest } from '../../protocol/proto/bytestream.ts';
import { RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { parseUploadName } from '../../protocol/resource-name.ts';
import { peekField } from '../../protocol/wire/field-cursor.ts';
import type { Identity, PresentedCredentials } from '../../transport/auth/identity.ts';
import type { ByteStreamHandler, UploadHandler } from '../../transport/grpc/bytestream-service.ts';
import { REQUEST_METADATA_HEADER, type ServerCall } from '../../transport/grpc/call.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { createBlobResources } from './blob-resources.ts';
import type { RequestObserver } from './request-observer.ts';
import { UploadRegistry } from './upload-registry.ts';

/*
 * A caller with the role `read` may upload the files that its build's events name: the profile, the execution log, and
 * the logs and reports of tests. A build's page is made from them, and Bazel 4 fails if it cannot upload one. A test's
 * log can hold any bytes, so the files are limited by size and not by content. No blob can change a result.
 */

/** Bazel gives this action id to its uploads of the files that build events refer to. */
const BUILD_EVENT_UPLOAD = 'bes-upload';
/** Every blob takes an entry in the store's index, so a small file counts as this large. */
const MIN_CHARGE = 4 * KiB;
const HOW_TO_UPLOAD_NONE = 'to upload none, give Bazel --experimental_build_event_upload_strategy=local';

export interface ReaderUploadOptions {
  readonly limits: { readonly readerLogSize: number; readonly readerLogBytes: number; readonly idleTransfer: number };
  readonly observer: RequestObserver;
  readonly clock: Clock;
}

/** Returns whether the headers of a ByteStream call say that a reader is uploading a file of its build's events. */
export function isReaderUpload({ name, role }: Identity, request: PresentedCredentials): boolean {
  // An anonymous caller could not be held to an allowance.
  if (role !== 'read' || name === '') return false;
  const metadata = Buffer.from(request.header(REQUEST_METADATA_HEADER) ?? '', 'base64');
  const { actionId, toolInvocationId } = RequestMetadataSchema.field;
  return (
    peekField(metadata, actionId.number).toString() === BUILD_EVENT_UPLOAD &&
    peekField(metadata, toolInvocationId.number).length > 0
  );
}

/** Serves the ByteStream calls that `isReaderUpload` let through, within each caller's allowance. */
export class ReaderUploads implements UploadHandler, Disposable {
  readonly #options: ReaderUploadOptions;
  /** Readers have a registry of their own, so that they can neither displace nor join other callers' uploads. */
  readonly #uploads: UploadRegistry;
  readonly #blobs: ByteStreamHandler;
  readonly #allowances: DailyAllowances;

  constructor(stores: InstanceLookup<BlobStore>, options: ReaderUploadOptions) {
    const { limits, clock, observer } = options;
    this.#options = options;
    this.#allowances = new DailyAllowances({ bytesPerDay: limits.readerLogBytes, minCharge: MIN_CHARGE }, clock);
    this.#uploads = new UploadRegistry({
      idleTimeoutMs: limits.idleTransfer,
      maxBlobSize: limits.readerLogSize,
      clock,
    });
    this.#blobs = createBlobResources(stores, { uploads: this.#uploads, observer, siblings: [] });
  }

  write(first: WriteRequest, rest: AsyncIterator<WriteRequest>, call: ServerCall): Promise<number> {
    this.#charge(call.context.identity.name, parseUploadName(first.resourceName).digest.size);
    return this.#blobs.write(first, rest, call);
  }

  /** Bazel asks this before it retries an upload, as it does after a restart of the server. */
  queryWriteStatus(resourceName: string, call: ServerCall): ReturnType<UploadHandler['queryWriteStatus']> {
    return this.#blobs.queryWriteStatus(resourceName, call);
  }

  [Symbol.dispose](): void {
    this.#uploads[Symbol.dispose]();
  }

  #charge(caller: string, size: number): void {
    const { limits } = this.#options;
    // Bazel would retry RESOURCE_EXHAUSTED, and hold up the end of the build for nothing.
    const refuse = (allowed: string, limit: string): KilnError =>
      new KilnError(
        Code.PERMISSION_DENIED,
        `${quote(caller)} has the role read, and may upload the files of its build events only up to ${allowed}; ${HOW_TO_UPLOAD_NONE} (raise it with --limit ${limit}=SIZE)`,
      );
    if (size > limits.readerLogSize) throw refuse(`${formatSize(limits.readerLogSize)} each`, 'reader-log-size');
    if (!this.#allowances.hasRoom(caller, size))
      throw refuse(`${formatSize(limits.readerLogBytes)} a day`, 'reader-log-bytes');
    this.#allowances.charge(caller, size);
  }
}
