import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { KilnError } from '../../../../lib/errors.ts';
import { StatusSchema } from '../../../../protocol/proto/status.ts';
import { errorFromStatus, errorToStatus } from '../../../../protocol/status.ts';
import type { StoreEngine } from '../engine/engine.ts';

/** A call to the store's engine, from one of the server's processes that does not own the store. */
export interface EngineRequest {
  /** The reply carries the same id. */
  readonly id: number;
  readonly method: keyof StoreEngine;
  readonly args: readonly unknown[];
}

export interface EngineReply {
  readonly id: number;
  readonly result?: unknown;
  readonly error?: EngineError;
}

/** An error, encoded as a `google.rpc.Status`. V8's serialization would drop a `KilnError`'s code. */
export interface EngineError {
  readonly status: Uint8Array;
}

export function encodeEngineError(error: unknown): EngineError {
  return { status: toBinary(StatusSchema, errorToStatus(KilnError.from(error))) };
}

export function decodeEngineError({ status }: EngineError): KilnError {
  return errorFromStatus(fromBinary(StatusSchema, status));
}

/** Some methods return a list with a result or an error for each item. This encodes the errors in such a list. */
export function encodeEngineResult(result: unknown): unknown {
  return Array.isArray(result)
    ? result.map((item) => (item instanceof KilnError ? encodeEngineError(item) : item))
    : result;
}

/** Reverses `encodeEngineResult`. Only an `EngineError` has a `status`. */
export function decodeEngineResult(result: unknown): unknown {
  return Array.isArray(result) ? result.map((item) => (item?.status ? decodeEngineError(item) : item)) : result;
}
