import { sql } from 'kysely';
import { Code, errorMessage, hasCode, quote } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { BUILD_IDLE_TIMEOUT } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { type BuildRow, UNSYNCED } from '../tables.ts';
import { AnalysisCrashError, type AnalysisThread, JOB_TIMEOUT } from './analysis-thread.ts';

/*
 * A finished build goes through three background steps: it is compacted and indexed, explained, and summarized. The
 * state is in its row, so replicas share the work and a restart continues it. An attempt is counted before it starts, so
 * a build is not tried for ever even if it kills the whole process.
 */

/** Compaction waits this long after a build's last activity, because other replicas may still have requests to flush. */
export const COMPACTION_DELAY = 5 * SECOND;
const RETRY_DELAY = MINUTE;
const MAX_ATTEMPTS = 3;
/** A build that could not be compacted gets this many more attempts, in which it is not indexed. */
const MAX_PLAIN_COMPACTIONS = 2;

interface Step {
  readonly name: 'compact' | 'explain' | 'summarize';
  /** The SQL condition for a build that needs the step. */
  readonly condition: string;
  readonly maxAttempts: number;
  /** The changes to a build's row when the step starts, and when it has succeeded. */
  readonly onStart?: (build: BuildRow) => Partial<BuildRow>;
  readonly onSuccess?: (build: BuildRow) => Partial<BuildRow>;
  run(thread: AnalysisThread, build: BuildRow, signal: AbortSignal): Promise<void>;
}

/** Compaction comes first, so that explanations that are slow or fail do not let the journal grow. */
const STEPS: readonly Step[] = [
  {
    name: 'compact',
    condition: 'unsettled = 1',
    maxAttempts: MAX_ATTEMPTS + MAX_PLAIN_COMPACTIONS,
    // A build that is given up on counts as indexed, or the explanations of later builds would try to index it.
    onStart: ({ attempts, revision }) =>
      attempts < MAX_ATTEMPTS ? { unexplained: 1 } : { unexplained: 0, indexed_revision: revision },
    run: (thread, build, signal) =>
      thread.run('compact', { build, analyzes: build.attempts < MAX_ATTEMPTS }, { signal }),
  },
  {
    name: 'explain',
    condition: 'unexplained = 1 and unsettled = 0 and listed = 1',
    maxAttempts: MAX_ATTEMPTS,
    onSuccess: () => ({ unexplained: 0 }),
    run: (thread, build, signal) => thread.run('explainFinished', build, { signal }),
  },
  {
    name: 'summarize',
    // An earlier step that is still due has been given up on, since it would have been chosen first.
    condition: 'summarized_at < active_at and listed = 1',
    maxAttempts: MAX_ATTEMPTS + MAX_PLAIN_COMPACTIONS + 1,
    onSuccess: ({ active_at, attempts, unsettled, unexplained }) => ({
      summarized_at: active_at,
      attempts: unsettled || unexplained ? attempts : 0,
    }),
    run: (thread, build, signal) => thread.run('summarize', build, { signal }),
  },
];

/**
 * Does the steps that are due, until there is none or one fails. The thread gets one step at a time, so a user's request
 * waits for at most one.
 */
export async function workOffBacklog(deps: BuildsDeps, thread: AnalysisThread): Promise<void> {
  while (!deps.stopping.aborted) {
    const next = await findNextStep(deps);
    if (!next || !(await attemptStep(deps, thread, next.step, next.build))) return;
  }
}

async function findNextStep({ db, clock }: BuildsDeps): Promise<{ step: Step; build: BuildRow } | undefined> {
  const now = clock.now();
  const idleBefore = now - BUILD_IDLE_TIMEOUT;
  for (const step of STEPS) {
    // `active_at` is the time of a build's last event or request, and `heard_at` is when its event stream was last open.
    const build = await db.query
      .selectFrom('kiln_builds')
      .selectAll()
      .where(sql<boolean>`${sql.raw(step.condition)} and active_at <= ${now - COMPACTION_DELAY}`)
      .where(sql<boolean>`(outcome is not null or (active_at <= ${idleBefore} and heard_at <= ${idleBefore}))`)
      .where(sql<boolean>`due_at <= ${now} and attempts < ${step.maxAttempts}`)
      // The oldest build goes first, since later ones are compared with it. Those that have failed go last.
      .orderBy('due_at')
      .orderBy('active_at')
      .limit(1)
      .executeTakeFirst();
    if (build) return { step, build };
  }
  return undefined;
}

/** Returns false if the step failed. */
async function attemptStep(deps: BuildsDeps, thread: AnalysisThread, step: Step, build: BuildRow): Promise<boolean> {
  const { clock, stopping, telemetry } = deps;
  const claim = { attempts: build.attempts + 1, due_at: clock.now() + JOB_TIMEOUT };
  // Another replica has taken the build.
  if (!(await updateIfUnchanged(deps, build, { ...claim, ...step.onStart?.(build) }))) return true;
  const claimed = { ...build, ...claim };
  try {
    await step.run(thread, build, stopping);
  } catch (error) {
    const attempts = stopping.aborted || isOutage(error) ? build.attempts : claim.attempts;
    // NOT_FOUND means that the build has expired meanwhile.
    if (!stopping.aborted && !hasCode(error, Code.NOT_FOUND)) {
      const outlook = attempts < step.maxAttempts ? 'will try again' : 'will not try again';
      telemetry.log.error(`cannot ${step.name} the build ${quote(build.id)}, and ${outlook}: ${errorMessage(error)}`);
    }
    await updateIfUnchanged(deps, claimed, { attempts, due_at: stopping.aborted ? 0 : clock.now() + RETRY_DELAY });
    return false;
  }
  await updateIfUnchanged(deps, claimed, { attempts: 0, due_at: 0, ...step.onSuccess?.(build) });
  return true;
}

/** A store that is down or full is not the build's fault, so the attempt does not count. */
function isOutage(error: unknown): boolean {
  return !(error instanceof AnalysisCrashError) && hasCode(error, Code.UNAVAILABLE, Code.RESOURCE_EXHAUSTED);
}

/** Changes a build's row, unless another replica has started or ended an attempt since `build` was read. */
async function updateIfUnchanged({ db }: BuildsDeps, build: BuildRow, change: Partial<BuildRow>): Promise<boolean> {
  const { numUpdatedRows } = await db.transaction(
    ({ query }) =>
      query
        .updateTable('kiln_builds')
        .set(change)
        .where('id', '=', build.id)
        .where('due_at', '=', build.due_at)
        .where('attempts', '=', build.attempts)
        .executeTakeFirstOrThrow(),
    UNSYNCED,
  );
  return numUpdatedRows > 0;
}
