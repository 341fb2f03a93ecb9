import { errorMessage } from '../errors.ts';

/*
 * A backend is a system outside the process that holds Kiln's data: a bucket, a Redis, a database, a directory or
 * another server. Each kind implements `BackendCheck`, which the server and `kiln doctor` both run.
 */

export interface BackendId {
  readonly kind: 's3' | 'redis' | 'sql' | 'disk' | 'remote';
  /** Says which backend it is, such as `Redis at cache:6379`. Logs and metrics show it, so it holds no secret. */
  readonly name: string;
}

/** What a config makes Kiln do with a backend, besides reading it. */
export interface BackendNeeds {
  readonly writes: boolean;
  /** Whether a cleanup deletes from it. Otherwise Kiln deletes only damaged blobs, and can work without that. */
  readonly deletes: boolean;
}

/** Something that is wrong with a backend. */
export interface BackendFault {
  /** What was tried, and what the backend answered. */
  readonly detail: string;
  /** What the operator should do. */
  readonly fix?: string;
  /** Whether the backend only lacks space, and so can still be read. */
  readonly isFull?: boolean;
}

/** Both methods throw a `BackendFaultError` if Kiln cannot use the backend. */
export interface BackendCheck {
  /** Makes one cheap request that changes nothing. */
  ping(signal: AbortSignal): Promise<void>;
  /** Tries all that Kiln needs, and leaves nothing behind. Returns the faults that Kiln can work with. */
  check(signal: AbortSignal): Promise<BackendFault[]>;
}

export interface CheckedBackend extends BackendId, BackendCheck {
  /** The parts of the config that use it, such as `!s3-storage`. */
  readonly users: readonly string[];
}

/** The outcome of a backend's check. */
export interface BackendReport extends BackendId {
  readonly users: readonly string[];
  /** This is set if Kiln cannot use the backend. */
  readonly failure?: BackendFault;
  readonly warnings: readonly BackendFault[];
}

export class BackendFaultError extends Error {
  readonly fault: BackendFault;

  constructor(fault: BackendFault) {
    super(formatFault(fault));
    this.fault = fault;
  }
}

export function toBackendFault(error: unknown): BackendFault {
  return error instanceof BackendFaultError ? error.fault : { detail: errorMessage(error) };
}

export function formatFault({ detail, fix }: BackendFault): string {
  return fix ? `${detail}; ${fix}` : detail;
}

/** Says which backend cannot be used, what uses it, why not, and what to do. */
export function formatBackendFailure(
  { name, users }: Pick<BackendReport, 'name' | 'users'>,
  fault: BackendFault,
): string {
  return `${name} (used by ${users.join(', ')}) is failing: ${formatFault(fault)}`;
}

/** Runs one step of a check. `action` completes the sentence "cannot ...", and `explain` interprets a failure. */
export async function runCheckStep<T>(
  action: string,
  explain: (error: unknown) => BackendFault,
  step: () => Promise<T>,
): Promise<T> {
  try {
    return await step();
  } catch (error) {
    const fault = explain(error);
    throw new BackendFaultError({ ...fault, detail: `cannot ${action}: ${fault.detail}` });
  }
}

/** Turns the failure of a step that Kiln can do without into a warning. `effect` says what is lost. */
export function warnIfFails(step: Promise<unknown>, effect: string): Promise<BackendFault[]> {
  return step.then(
    () => [],
    (error) => {
      const { detail, fix } = toBackendFault(error);
      return [{ detail: `${detail}, so ${effect}`, fix }];
    },
  );
}
