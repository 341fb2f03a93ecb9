import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { KilnError } from '../../../../lib/errors.ts';
import { StatusSchema } from '../../../../protocol/proto/status.ts';
import { errorFromStatus, errorToStatus } from '../../../../protocol/status.ts';
import type { Engine } from '../engine/engine.ts';

/** A call of one of the engine's methods. */
export interface EngineRequest {
  readonly id: number;
  readonly method: keyof Engine;
  readonly args: readonly unknown[];
}

export interface EngineReply {
  readonly id: number;
  readonly result?: unknown;
  readonly error?: SentError;
}

/** V8 would send a `KilnError` without its code, so it travels as a `google.rpc.Status`. */
export interface SentError {
  readonly status: Uint8Array;
}

export function encodeError(error: unknown): SentError {
  return { status: toBinary(StatusSchema, errorToStatus(KilnError.from(error))) };
}

export function decodeError({ status }: SentError): KilnError {
  return errorFromStatus(fromBinary(StatusSchema, status));
}

/** Encodes the errors that stand in a list of outcomes. */
export function encodeResult(result: unknown): unknown {
  return Array.isArray(result) ? result.map((item) => (item instanceof KilnError ? encodeError(item) : item)) : result;
}

export function decodeResult(result: unknown): unknown {
  return Array.isArray(result) ? result.map((item) => (item?.status ? decodeError(item) : item)) : result;
}
