import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { Metadata, type StatusObject } from '@grpc/grpc-js';
import { asBuffer } from '../core/bytes.ts';
import { KilnError } from '../core/errors.ts';
import { StatusSchema } from '../proto/status.ts';

const DETAILS_TRAILER = 'grpc-status-details-bin';

/** Clients drop a call whose trailers pass 8 KiB, and escaping can triple a message's bytes. */
const MAX_MESSAGE_BYTES = 1000;

export function toGrpcStatus(error: KilnError): StatusObject {
  const metadata = new Metadata();
  if (error.details.length > 0) metadata.set(DETAILS_TRAILER, asBuffer(toBinary(StatusSchema, error.toStatus())));
  // The trip through UTF-8 also replaces lone surrogates, on which grpc-js would throw.
  const details = Buffer.from(error.message).toString('utf8', 0, MAX_MESSAGE_BYTES);
  return { code: error.code as number, details, metadata };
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
