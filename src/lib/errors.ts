import type { Any } from '@bufbuild/protobuf/wkt';

/** The canonical status codes, numbered as on the wire. */
export enum Code {
  OK = 0,
  CANCELLED = 1,
  UNKNOWN = 2,
  INVALID_ARGUMENT = 3,
  DEADLINE_EXCEEDED = 4,
  NOT_FOUND = 5,
  ALREADY_EXISTS = 6,
  PERMISSION_DENIED = 7,
  RESOURCE_EXHAUSTED = 8,
  FAILED_PRECONDITION = 9,
  ABORTED = 10,
  OUT_OF_RANGE = 11,
  UNIMPLEMENTED = 12,
  INTERNAL = 13,
  UNAVAILABLE = 14,
  DATA_LOSS = 15,
  UNAUTHENTICATED = 16,
}

export interface KilnErrorOptions {
  cause?: unknown;
  /** Typed details, sent to the caller inside `google.rpc.Status`. */
  details?: Any[];
}

/** The one error type that crosses layers. Its message is written for the user who will read it. */
export class KilnError extends Error {
  override readonly name = 'KilnError';
  readonly code: Code;
  readonly details: Any[];

  constructor(code: Code, message: string, options: KilnErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    this.details = options.details ?? [];
  }

  /** Gives any thrown value a code. A system call's failure is never taken for a missing blob. */
  static from(error: unknown): KilnError {
    if (error instanceof KilnError) return error;
    return new KilnError(inferCode(error), errorMessage(error), { cause: error });
  }

  /** The same error, with what was being done in front of its message. */
  withContext(context: string): KilnError {
    return new KilnError(this.code, `${context}: ${this.message}`, { cause: this, details: this.details });
  }
}

/** Bytes that are not the blob that they claim to be. */
export class DataMismatchError extends KilnError {
  constructor(problem: string) {
    super(Code.INVALID_ARGUMENT, `data ${problem}`);
  }
}

/** Data that is over a limit on size. */
export class TooLargeError extends KilnError {
  constructor(message: string) {
    super(Code.INVALID_ARGUMENT, message);
  }
}

export function invalidArgument(field: string, problem: string): KilnError {
  return new KilnError(Code.INVALID_ARGUMENT, `${field}: ${problem}`);
}

export function hasCode(error: unknown, ...codes: Code[]): error is KilnError {
  return error instanceof KilnError && codes.includes(error.code);
}

/** Whether `error` is a system error with one of these names, such as `ENOENT`. */
export function hasErrno(error: unknown, ...names: string[]): boolean {
  return names.includes(getErrno(error));
}

export function errorMessage(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

const MAX_QUOTED_LENGTH = 200;

/** A caller's text, made safe and short enough to stand in a message. */
export function quote(text: string): string {
  return JSON.stringify(text.length > MAX_QUOTED_LENGTH ? `${text.slice(0, MAX_QUOTED_LENGTH)}…` : text);
}

/** The same for an address, without any user and password. */
export function quoteAddress(text: string): string {
  return quote(text.replace(/(^|\/)[^/]*@/, '$1…@'));
}

function getErrno(error: unknown): string {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : '';
}

function inferCode(error: unknown): Code {
  if (hasErrno(error, 'ENOSPC', 'EDQUOT', 'SQLITE_FULL')) return Code.RESOURCE_EXHAUSTED;
  if (error instanceof Error && error.name === 'AbortError') return Code.CANCELLED;
  if (error instanceof Error && 'syscall' in error) return Code.UNAVAILABLE;
  if (/^SQLITE_(BUSY|IOERR|CANTOPEN)/.test(getErrno(error))) return Code.UNAVAILABLE;
  return Code.INTERNAL;
}
