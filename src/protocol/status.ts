import { create } from '@bufbuild/protobuf';
import { KilnError } from '../lib/errors.ts';
import { type Status, StatusSchema } from './proto/status.ts';

/* Converts between `KilnError` and `google.rpc.Status`, keeping the code, the message and the typed details. */

export function errorFromStatus(status: Status): KilnError {
  return new KilnError(status.code, status.message, { details: status.details });
}

export function errorToStatus({ code, message, details }: KilnError): Status {
  return create(StatusSchema, { code, message, details });
}
