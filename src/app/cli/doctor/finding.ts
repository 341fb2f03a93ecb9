import { errorMessage } from '../../../lib/errors.ts';

export interface CheckResult {
  /** With a warning, Kiln works, and could work better. */
  readonly status: 'ok' | 'warn' | 'FAIL';
  readonly detail: string;
  readonly mend?: string;
}

export interface DoctorFinding extends CheckResult {
  readonly subject: string;
}

/** A check that throws has failed, and `mend` is then the advice. */
export async function runDoctorCheck(
  subject: string,
  check: () => CheckResult | Promise<CheckResult>,
  mend?: string,
): Promise<DoctorFinding> {
  try {
    return { subject, ...(await check()) };
  } catch (error) {
    return { subject, status: 'FAIL', detail: errorMessage(error).split('\n')[0] ?? '', mend };
  }
}
