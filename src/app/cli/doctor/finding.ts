import { errorMessage } from '../../../lib/errors.ts';

/** The outcome of one of `kiln doctor`'s checks. `--json` prints `status` and `detail` under these names. */
export interface CheckResult {
  /** `warn` means that Kiln works but could work better. Only `FAIL` makes the command exit with code 1. */
  readonly status: 'ok' | 'warn' | 'FAIL';
  /** What the check found, in words for the user. */
  readonly detail: string;
  /** Advice on how to fix the problem. */
  readonly fix?: string;
}

export interface DoctorFinding extends CheckResult {
  /** The name of the check. Scripts may match it in the `--json` output, so it must not change. */
  readonly subject: string;
}

/** Runs a check. If it throws, the finding is a failure, with `adviceOnError` as its advice. */
export async function runDoctorCheck(
  subject: string,
  check: () => CheckResult | Promise<CheckResult>,
  adviceOnError?: string,
): Promise<DoctorFinding> {
  try {
    return { subject, ...(await check()) };
  } catch (error) {
    return { subject, status: 'FAIL', detail: errorMessage(error).split('\n')[0] ?? '', fix: adviceOnError };
  }
}
