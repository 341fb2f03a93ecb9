import { fromBinary, toBinary } from '@bufbuild/protobuf';
import type { StatusObject } from '@grpc/grpc-js';
import { asBuffer } from '../../lib/bytes.ts';
import { type Code, KilnError } from '../../lib/errors.ts';
import { StatusSchema } from '../../protocol/proto/status.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { encodeHeaders } from '../http2/hpack-encoder.ts';

/**
 * A handler returns this instead of a reply for an expected failure, such as a cache miss. Unlike a thrown `KilnError`,
 * it captures no stack trace. If it is kept in a constant, it is also encoded only once.
 */
export class StatusReply {
  readonly code: Code;
  readonly message: string;
  #trailers: Buffer | undefined;

  constructor(code: Code, message: string) {
    this.code = code;
    this.message = message;
  }

  get trailers(): Buffer {
    this.#trailers ??= encodeStatusTrailers(this);
    return this.#trailers;
  }
}

const DETAILS_TRAILER = 'grpc-status-details-bin';

/** A status message is truncated to this size. Clients drop trailers over 8 KiB, and percent-encoding can triple it. */
const MAX_MESSAGE_BYTES = 1000;

const PRINTABLE_ASCII = /^[ -~]*$/;

/** Encodes a status as the header block of a call's trailers. */
export function encodeStatusTrailers(status: KilnError | StatusReply): Buffer {
  const trailers: [string, string][] = [
    ['grpc-status', String(status.code)],
    ['grpc-message', escapeMessage(status.message)],
  ];
  if (status instanceof KilnError && status.details.length > 0) {
    trailers.push([DETAILS_TRAILER, asBuffer(toBinary(StatusSchema, errorToStatus(status))).toString('base64')]);
  }
  return encodeHeaders(trailers);
}

function escapeMessage(message: string): string {
  if (message.length <= MAX_MESSAGE_BYTES && PRINTABLE_ASCII.test(message)) return encodeURI(message);
  // Converting to UTF-8 and back also replaces lone surrogates, on which `encodeURI` would throw.
  return encodeURI(Buffer.from(message).toString('utf8', 0, MAX_MESSAGE_BYTES));
}

/** Converts a grpc-js status to an error, with any typed details from its trailers. */
export function fromGrpcStatus({ code, details, metadata }: StatusObject): KilnError {
  // grpc-js calls the status message `details`. The typed details are in the trailer.
  const [encoded] = metadata.get(DETAILS_TRAILER);
  try {
    if (Buffer.isBuffer(encoded)) {
      return new KilnError(code as number, details, { details: fromBinary(StatusSchema, encoded).details });
    }
  } catch {
    // Malformed details are dropped, so that the code and the message still get through.
  }
  return new KilnError(code as number, details);
}
