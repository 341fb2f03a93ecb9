import { sql } from 'kysely';
import { leaseJob } from './jobs.ts';
import { Offer } from './matching.ts';
import type { Scheduler, Tx } from './scheduler.ts';
import { Room } from './sizes.ts';
import { IS_QUEUED, type Job, type Session } from './tables.ts';

export interface Claim {
  readonly session: Session;
  readonly count: number;
  /** Jobs that the bot still has from an earlier lease. It could not tell two leases of one job apart. */
  readonly except: ReadonlySet<string>;
  /** The jobs that it has, whose estimates take up its room. */
  readonly held?: readonly Job[];
}

/** A worker has a slot free, but estimates have used up its room. */
export interface Shortage {
  /** The next job, if it has room for smaller ones. */
  readonly savingFor?: string;
}

export interface Claimed {
  readonly jobs: Job[];
  /** True if a fitting job was passed over because another transaction held it, or it waits for another worker. No notification follows that. */
  readonly contended: boolean;
  readonly shortage?: Shortage;
}

/** Leases to a session the first jobs that it fits: by priority, then by their builds' turns, then by age. */
export async function claimJobs(
  scheduler: Scheduler,
  tx: Tx,
  { session, count, except, held = [] }: Claim,
): Promise<Claimed> {
  const { pool, clock } = scheduler;
  const offer = new Offer(session.properties);
  const room = new Room(offer.size, count, held);
  if (room.isFull) return { jobs: [], contended: false, shortage: {} };
  const platforms = (await queuedPlatforms(tx, pool)).filter((platform) => offer.fits(platform));
  const queued = tx.query.selectFrom('kiln_jobs').selectAll().where(IS_QUEUED).where('pool', '=', pool);
  const eligible = except.size > 0 ? queued.where('id', 'not in', [...except]) : queued;
  const mayTake = sql<boolean>`(prefers is null or prefers = ${session.bot_id} or prefers_until <= ${clock.now()})`;
  const lines: Job[][] = [];
  let contended = false;
  for (const platform of platforms) {
    const line = eligible
      .where('platform', '=', platform)
      .orderBy('priority')
      .orderBy('round')
      .orderBy('id')
      // SQLite plans a statement anew whenever a limit is bound to it.
      .limit(sql.lit(count));
    const free = await tx.lockFree(line.where(mayTake)).execute();
    contended ||= free.length === 0 && (await line.executeTakeFirst()) !== undefined;
    lines.push(free);
  }
  const jobs: Job[] = [];
  for (const job of mergeLines(lines).slice(0, count)) {
    // Nothing overtakes a job that does not fit yet, or small jobs could keep a large one waiting for ever.
    if (!room.take(job.platform)) return { jobs, contended, shortage: { savingFor: job.id } };
    jobs.push(await leaseJob(scheduler, tx, job, session));
  }
  return { jobs, contended };
}

/** Each platform's jobs keep their order. Between platforms, whose rounds are unrelated, it goes by priority and age. */
function mergeLines(lines: Job[][]): Job[] {
  const merged: Job[] = [];
  for (;;) {
    const [next] = lines
      .flatMap((line) => line[0] ?? [])
      .sort((a, b) => a.priority - b.priority || (a.id < b.id ? -1 : 1));
    if (!next) return merged;
    lines.find(([head]) => head === next)?.shift();
    merged.push(next);
  }
}

/** One step through the index for each distinct platform, however many jobs wait. */
export async function queuedPlatforms(tx: Pick<Tx, 'query'>, pool: string): Promise<string[]> {
  const queued = sql`${IS_QUEUED} and pool = ${pool}`;
  const { rows } = await sql<{ platform: string }>`
    with recursive steps(platform) as (
      select min(platform) from kiln_jobs where ${queued}
      union all
      select (select min(platform) from kiln_jobs where ${queued} and platform > steps.platform)
      from steps where platform is not null
    )
    select platform from steps where platform is not null`.execute(tx.query);
  return rows.map(({ platform }) => platform);
}
