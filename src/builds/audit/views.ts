/* The JSON that the HTTP API returns about the determinism audit. The web UI imports these types. */

import type { ActionDifference } from '../explain/views.ts';

/** An output of a target that came out differently when its action was run again. */
export interface AuditFinding {
  readonly instance: string;
  readonly target: string;
  readonly mnemonic: string;
  /** The digest of the latest action in which the output differed. */
  readonly action: string;
  /** `before` is the cached output, and `after` the audit's. The exit code is a `setting`, and all else an `input`. */
  readonly difference: ActionDifference;
  /** The number of audited actions in which the output differed. */
  readonly count: number;
  /** When it last differed, in milliseconds since the Unix epoch. */
  readonly at: number;
}

export interface AuditReport {
  /** The percentage of actions that this server samples. It is 0 if the audit is off. */
  readonly percent: number;
  /** The number of actions that were run again and compared, and how many of them differed. */
  readonly audited: number;
  readonly differing: number;
  /** The findings, with the most frequent first. */
  readonly findings: AuditFinding[];
}

/** What the audit found when it ran one action again. It has no differences if the outputs were the same. */
export interface ActionAudit {
  readonly at: number;
  readonly differences: ActionDifference[];
}
