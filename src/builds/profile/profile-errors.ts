import { formatSize } from '../../lib/units.ts';
import type { ProfileStatus } from './views.ts';

/** Thrown when a build has no profile that can be used. The message says why and what to do, in whole sentences. */
export class NoProfileError extends Error {
  readonly status: Exclude<ProfileStatus, 'read'>;

  constructor(status: NoProfileError['status'], message: string) {
    super(message);
    this.status = status;
  }
}

export function createDamagedProfileError(detail: string): NoProfileError {
  return new NoProfileError(
    'unusable',
    `The profile is damaged, or is not a JSON trace (${detail}). Check that no other build writes to the file that --profile names.`,
  );
}

export function createTruncatedProfileError(): NoProfileError {
  return new NoProfileError(
    'unusable',
    "The profile is cut short. Check that the client's disk has room for it, and that no other build writes to the file that --profile names.",
  );
}

export function createOversizedProfileError(maxSize: number): NoProfileError {
  return new NoProfileError(
    'unusable',
    `The profile is over ${formatSize(maxSize)} when decompressed (raise it with --limit profile-size=SIZE). Bazel writes a smaller one without --noslim_profile and --record_full_profiler_data.`,
  );
}
