import { fromBinary, toBinary } from '@bufbuild/protobuf';
import type { StatusObject } from '@grpc/grpc-js';
import { asBuffer } from '../core/bytes.ts';
import { KilnError } from '../core/errors.ts';
import { StatusSchema } from '../proto/status.ts';

const DETAILS_TRAILER = 'grpc-status-details-bin';

/** Clients drop a call whose trailers pass 8 KiB, and escaping can triple a message's bytes. */
const MAX_MESSAGE_BYTES = 1000;

export function statusTrailers(error: KilnError): Record<string, string> {
  // The trip through UTF-8 also replaces lone surrogates, which cannot be escaped.
  const message = Buffer.from(error.message).toString('utf8', 0, MAX_MESSAGE_BYTES);
  const trailers = { 'grpc-status': String(error.code), 'grpc-message': encodeURI(message) };
  if (error.details.length === 0) return trailers;
  return { ...trailers, [DETAILS_TRAILER]: asBuffer(toBinary(StatusSchema, error.toStatus())).toString('base64') };
}

export function fromGrpcStatus({ code, details, metadata }: StatusObject): KilnError {
  const [encoded] = metadata.get(DETAILS_TRAILER);
  try {
    if (Buffer.isBuffer(encoded)) {
      return new KilnError(code as number, details, { details: fromBinary(StatusSchema, encoded).details });
    }
  } catch {
    // Details that cannot be read do not hide the code and the message.
  }
  return new KilnError(code as number, details);
}
