import { messageOf } from '../../../lib/errors.ts';

export interface Verdict {
  /** With a warning, Kiln works, and could work better. */
  readonly status: 'ok' | 'warn' | 'FAIL';
  readonly detail: string;
  readonly mend?: string;
}

export interface Finding extends Verdict {
  readonly subject: string;
}

/** A check that throws has failed, and `mend` is then the advice. */
export async function examine(
  subject: string,
  check: () => Verdict | Promise<Verdict>,
  mend?: string,
): Promise<Finding> {
  try {
    return { subject, ...(await check()) };
  } catch (error) {
    return { subject, status: 'FAIL', detail: messageOf(error).split('\n')[0] ?? '', mend };
  }
}
