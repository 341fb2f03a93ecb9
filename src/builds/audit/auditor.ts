import { repeatWhileMore, runPeriodically } from '../../lib/async/periodic.ts';
import { errorMessage } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import type { BuildsDeps } from '../deps.ts';
import type { ActionRef } from '../explain/views.ts';
import { type AuditedInstance, auditAction, POSTPONED } from './audit-action.ts';
import { claimAudit, pruneAudits, readAuditReport, recordAudit } from './audit-store.ts';
import { readSamplePage } from './sample.ts';
import type { AuditOutcome } from './tables.ts';

/** What the audit needs from remote execution, which this group may not import. */
export interface AuditWorkers {
  /** Whether some pool has a free slot and nothing queued. */
  isIdle(): Promise<boolean>;
  /** Returns undefined for an instance that lacks a CAS, an action cache or a scheduler on this server. */
  getInstance(name: string): AuditedInstance | undefined;
}

const STEP_INTERVAL = 2 * SECOND;
/** The pause between two passes over the sample, and after an error. */
const REST_TIME = MINUTE;
const OUTCOMES: readonly AuditOutcome[] = ['same', 'differs', 'skipped', 'no-worker', 'postponed'];

/**
 * Looks for actions that are not deterministic. It goes through a sample of the actions of the kept builds, and runs
 * one at a time again while workers are idle. Replicas share the work through claims in `kiln_audits`.
 */
export class Auditor implements AsyncDisposable {
  readonly #deps: BuildsDeps;
  readonly #workers: AuditWorkers;
  readonly #percent: number;
  readonly #stop = new AbortController();
  readonly #task: AsyncDisposable;
  readonly #countOutcome: (outcome: AuditOutcome) => void;
  /** The rest of the current page of the sample, and the cursor of the next page, which is undefined after the last. */
  #pending: ActionRef[] = [];
  #next: string | undefined;
  #restsUntil = 0;
  #prunesAt = 0;

  constructor(deps: BuildsDeps, workers: AuditWorkers, percent: number) {
    const { clock, telemetry } = deps;
    this.#deps = deps;
    this.#workers = workers;
    this.#percent = percent;
    const outcomes = telemetry.metrics.counter({
      name: 'kiln_audits_total',
      help: 'Actions that the determinism audit took up, by outcome: same, differs, skipped, no-worker or postponed.',
      labels: ['outcome'],
    });
    // A series that starts at 0 lets an alert see its first increase.
    for (const outcome of OUTCOMES) outcomes.inc({ outcome }, 0);
    this.#countOutcome = (outcome) => outcomes.inc({ outcome });
    const help = 'Outputs of targets that the determinism audit has found to differ in the last 30 days.';
    telemetry.metrics.gauge({ name: 'kiln_audit_findings', help }, async () => [
      [{}, (await readAuditReport(deps, { percent, canSee: () => true })).findings.length],
    ]);
    const onError = (error: unknown): void => {
      this.#restsUntil = clock.now() + REST_TIME;
      if (!this.#stop.signal.aborted) telemetry.log.warn(`cannot audit cached actions: ${errorMessage(error)}`);
    };
    this.#task = runPeriodically(() => this.#auditPage(), { clock, intervalMs: STEP_INTERVAL, onError });
  }

  /** Cancels the audit that is running, if any. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await this.#task[Symbol.asyncDispose]();
  }

  /** Audits the rest of the current page, or else the next page, for as long as workers are idle. */
  async #auditPage(): Promise<void> {
    const { db, clock } = this.#deps;
    const { signal } = this.#stop;
    if (clock.now() < this.#restsUntil || !(await this.#workers.isIdle())) return;
    if (clock.now() >= this.#prunesAt) {
      await repeatWhileMore(signal, () => pruneAudits(this.#deps));
      this.#prunesAt = clock.now() + REST_TIME;
    }
    if (this.#pending.length === 0) {
      const { actions, next } = await readSamplePage(db, this.#percent, this.#next ?? '');
      // A test's outputs are logs, which hold times.
      this.#pending = actions.filter(({ mnemonic }) => mnemonic !== 'TestRunner');
      this.#next = next;
    }
    while (!signal.aborted) {
      const ref = this.#pending.pop();
      if (!ref) break;
      if ((await this.#audit(ref)) === 'postponed' || !(await this.#workers.isIdle())) break;
    }
    if (this.#pending.length === 0 && this.#next === undefined) this.#restsUntil = clock.now() + REST_TIME;
  }

  /** Returns undefined if the action is left to another replica. */
  async #audit(ref: ActionRef): Promise<AuditOutcome | undefined> {
    const { limits, telemetry } = this.#deps;
    const instance = this.#workers.getInstance(ref.instance);
    if (!instance || !(await claimAudit(this.#deps, ref))) return undefined;
    let result = POSTPONED;
    try {
      result = await auditAction(instance, ref, { limits, signal: this.#stop.signal });
    } finally {
      await recordAudit(this.#deps, ref, result);
      this.#countOutcome(result.outcome);
    }
    if (result.outcome === 'differs') {
      const names = result.differences.map(({ name }) => name).join(', ');
      telemetry.log.warn(
        { instance: ref.instance, action: ref.action },
        `${ref.target || 'an action'} is not deterministic: ${names} differed when the audit ran it again`,
      );
    }
    return result.outcome;
  }
}
