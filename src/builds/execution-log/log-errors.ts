/** Thrown when a log cannot be used. The message completes a sentence that starts with "The execution log". */
export class UnusableLogError extends Error {}

export function createDamagedLogError(detail: string): UnusableLogError {
  return new UnusableLogError(
    `is damaged, or is not in Bazel's compact format (${detail}). Write it with --execution_log_compact_file, to a file that no other build uses.`,
  );
}

export function createFixedLimitError(excess: string): UnusableLogError {
  return new UnusableLogError(`has ${excess}, a fixed limit. Build fewer or smaller targets in one command.`);
}
