import type { Any } from '@bufbuild/protobuf/wkt';

/** The gRPC status codes, numbered as on the wire. */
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
  /** Typed error details, which are sent to the caller inside `google.rpc.Status`. */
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

  /**
   * Converts any thrown value to a `KilnError`. A failed system call never becomes NOT_FOUND, even for ENOENT, because
   * a client would take that for a missing blob.
   */
  static from(error: unknown): KilnError {
    if (error instanceof KilnError) return error;
    return new KilnError(inferCode(error), errorMessage(error), { cause: error });
  }

  /** Returns a copy of this error with `context`, which says what was being done, in front of its message. */
  withContext(context: string): KilnError {
    return new KilnError(this.code, `${context}: ${this.message}`, { cause: this, details: this.details });
  }
}

/** Thrown when bytes do not match their digest. `problem` completes a sentence that starts with "data". */
export class DataMismatchError extends KilnError {
  constructor(problem: string) {
    super(Code.INVALID_ARGUMENT, `data ${problem}`);
  }
}

/** Thrown when data exceeds a size limit. */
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

/** Tells whether `error` is a system error with one of these codes, such as `ENOENT`. */
export function hasErrno(error: unknown, ...names: string[]): boolean {
  return names.includes(getErrno(error));
}

export function errorMessage(error: unknown): string {
  // Node's error for a host name whose addresses all refuse a connection has no message of its own.
  if (error instanceof AggregateError && !error.message) return error.errors.map(errorMessage).join(', ');
  return error instanceof Error ? error.message : String(error);
}

const MAX_QUOTED_LENGTH = 200;

/** Escapes, quotes and truncates a caller's text, so that it is safe to put in a message. */
export function quote(text: string): string {
  return JSON.stringify(text.length > MAX_QUOTED_LENGTH ? `${text.slice(0, MAX_QUOTED_LENGTH)}…` : text);
}

/** Quotes a URL as `quote` does, with any user name and password removed. */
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

/** Creates the error for a call that a shutdown cuts short. Clients retry it, perhaps on another replica. */
export function createStoppingError(): KilnError {
  return new KilnError(Code.UNAVAILABLE, 'the server is stopping');
}
