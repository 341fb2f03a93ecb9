import { isLeaseLive, type LeaseReport } from '../bot-report.ts';
import type { BotSessionRow, Job } from '../tables.ts';
import { type CapacityShortage, type ClaimRequest, claimJobs } from './claims.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { lockSessionJobs } from './jobs.ts';
import { extendBotSession, lockOpenSession } from './sessions.ts';

/** Says which jobs a bot's call may lease. */
export interface ClaimScope extends Pick<ClaimRequest, 'reservations'> {
  readonly mayClaim: boolean;
}

export interface PollRequest extends ClaimScope {
  /** The session as it was when the call of its bot (worker) was recorded. */
  readonly session: Pick<BotSessionRow, 'id' | 'turn'>;
  /** The leases that the call reported. */
  readonly leases: readonly LeaseReport[];
}

export interface PollResult {
  readonly session: BotSessionRow;
  /** The reported jobs that the session still holds. It is absent if a newer call has replaced this one. */
  readonly held?: readonly Job[];
  /** The jobs that are leased to the bot but that it did not report. */
  readonly offered: readonly Job[];
  /** Whether a matching job was locked or reserved for another bot. Nothing announces its release, so poll again. */
  readonly contended?: boolean;
  /** Set if the bot has a free slot, but too little CPU or memory left for the next job. */
  readonly shortage?: CapacityShortage;
  /** The platforms of the jobs that the bot left to larger ones. */
  readonly leftPlatforms?: readonly string[];
}

/** Leases as many jobs as a bot has capacity for, extends its session, and returns the jobs that it then holds. */
export async function pollForLeases(deps: JobStoreDeps, tx: JobStoreTx, request: PollRequest): Promise<PollResult> {
  const session = await lockOpenSession(tx, request.session.id);
  // `turn` counts the session's updates. If a newer update has arrived, its reply will carry any changes.
  if (session.turn !== request.session.turn) return { session, offered: [] };
  const extended = await extendBotSession(deps, tx, session);
  return leaseMoreJobs(deps, tx, { ...request, session: extended }, await lockSessionJobs(tx, session.id));
}

/** Fills a bot's free slots. Its session and `leasedJobs`, the jobs that it holds already, must be locked. */
export async function leaseMoreJobs(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  request: PollRequest & { readonly session: BotSessionRow },
  leasedJobs: readonly Job[],
): Promise<PollResult> {
  const { session } = request;
  const reportedIds = new Set(request.leases.map(({ id }) => id));
  const offered = leasedJobs.filter(({ id }) => !reportedIds.has(id));
  const count = session.capacity - request.leases.filter(isLeaseLive).length - offered.length;
  const claim = { session, count, excludedJobIds: reportedIds, reservations: request.reservations, leasedJobs };
  const { jobs = [], ...claimed } = count > 0 && request.mayClaim ? await claimJobs(deps, tx, claim) : {};
  return {
    ...claimed,
    session,
    held: leasedJobs.filter(({ id }) => reportedIds.has(id)),
    offered: [...offered, ...jobs],
  };
}
