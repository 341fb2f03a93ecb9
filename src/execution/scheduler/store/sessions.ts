import { v7 as newId } from 'uuid';
import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import { SESSION_REPLACED_SUFFIX } from '../../../protocol/bots-extensions.ts';
import type { BotReport, WorkerColumns } from '../bot-report.ts';
import type { BotSessionRow } from '../tables.ts';
import { schedulerTopics } from '../topics.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { isDrained } from './drains.ts';
import { lockSessionJobs, retryJob } from './jobs.ts';
import { lockSessionRow, updateSessionRow } from './rows.ts';

/** The two parts of a session's name, `INSTANCE/ID`. */
export type SessionName = Pick<BotSessionRow, 'instance' | 'id'>;

/** A bot that does not describe its worker has one slot and no properties. */
const DEFAULT_WORKER: WorkerColumns = { properties: '[]', capacity: 1, holds: 0 };
const MIN_EXTENSION_MS = 100;
const BOT_ID_PATTERN = /^\P{Cc}{1,256}$/u;

/**
 * Opens a session for a bot (a worker), and closes any earlier session of the same bot. A bot that restarts thus frees
 * its leases immediately.
 */
export async function openBotSession(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  instance: string,
  bot: BotReport,
): Promise<BotSessionRow> {
  if (!BOT_ID_PATTERN.test(bot.botId))
    throw invalidArgument('bot_session.bot_id', 'a name of 1 to 256 characters is required');
  // Without this lock, two concurrent calls for one bot could each miss the other's new session.
  await tx.lockName(`bot ${bot.botId}`);
  const session: BotSessionRow = {
    ...(bot.worker ?? DEFAULT_WORKER),
    id: newId(),
    pool: deps.pool,
    instance,
    bot_id: bot.botId,
    turn: 0,
    expires_at: computeExpiry(deps),
    closed_reason: null,
    drained: (await isDrained(deps, tx, bot.botId)) ? 1 : 0,
  };
  const earlier = await tx.query
    .selectFrom('kiln_sessions')
    .select('id')
    .where('bot_id', '=', bot.botId)
    .where('instance', '=', instance)
    .where('closed_reason', 'is', null)
    .execute();
  // The reason must be exactly this text, because a worker looks for it at the end of its error message.
  for (const { id } of earlier) await closeBotSession(deps, tx, id, SESSION_REPLACED_SUFFIX);
  await tx.query.insertInto('kiln_sessions').values(session).execute();
  tx.notify(schedulerTopics.bots(deps.pool));
  return session;
}

/**
 * Records an UpdateBotSession call: it renews the session, stores the worker's current properties, and ends any earlier
 * update that is still long-polling. Throws if the session is unknown or closed.
 */
export async function recordSessionUpdate(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  { instance, id }: SessionName,
  bot: BotReport,
): Promise<BotSessionRow> {
  // PostgreSQL rejects text that contains a NUL, and no session has such an id.
  if (id.includes('\0')) throw unknownSessionError(id);
  const session = await lockOpenSession(tx, id);
  if (session.instance !== instance) throw unknownSessionError(id);
  if (bot.botId !== session.bot_id) {
    throw invalidArgument('bot_session.bot_id', `${quote(bot.botId)} is not the bot that opened this session`);
  }
  const changes = {
    ...bot.worker,
    // `turn` counts the updates. An earlier update that is still long-polling returns when it sees the count change.
    turn: session.turn + 1,
    expires_at: computeExpiry(deps),
  };
  await updateSessionRow(tx, { id, ...changes });
  tx.notify(schedulerTopics.session(id));
  if (bot.worker && bot.worker.properties !== session.properties) tx.notify(schedulerTopics.bots(deps.pool));
  return { ...session, ...changes };
}

/** Renews a session. A long poll can use up most of the session timeout, so it does this before it replies. */
export async function extendBotSession(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  session: BotSessionRow,
): Promise<BotSessionRow> {
  const expires_at = computeExpiry(deps);
  // A poll that comes just after the call was recorded need not write the row again.
  if (expires_at - session.expires_at < MIN_EXTENSION_MS) return session;
  await updateSessionRow(tx, { id: session.id, expires_at });
  return { ...session, expires_at };
}

/** Loads a session and locks its row. Throws INVALID_ARGUMENT if it is unknown, and DATA_LOSS if it is closed. */
export async function lockOpenSession(tx: JobStoreTx, id: string): Promise<BotSessionRow> {
  const [session] = await lockSessionRow(tx, { id });
  if (!session) throw unknownSessionError(id);
  if (session.closed_reason === null) return session;
  throw new KilnError(Code.DATA_LOSS, `the session was closed: ${session.closed_reason}`);
}

/** Closes a session, and retries the jobs that it held. The bot is told `reason` if it calls again. */
export async function closeBotSession(deps: JobStoreDeps, tx: JobStoreTx, id: string, reason: string): Promise<void> {
  // The row stays for one more session timeout, so that the bot can still be told the reason.
  const changes = { closed_reason: reason, expires_at: computeExpiry(deps) };
  await updateSessionRow(tx, { id, ...changes });
  for (const job of await lockSessionJobs(tx, id)) await retryJob(deps, tx, job, reason);
  tx.notify(schedulerTopics.session(id));
  tx.notify(schedulerTopics.bots(deps.pool));
}

/** Whether a bot is connected and not drained. */
export async function isBotAvailable({ db, pool }: JobStoreDeps, botId: string): Promise<boolean> {
  const sessions = db.query.selectFrom('kiln_sessions').select('id').where('pool', '=', pool).where('drained', '=', 0);
  const open = await sessions.where('closed_reason', 'is', null).where('bot_id', '=', botId).executeTakeFirst();
  return open !== undefined;
}

function computeExpiry({ clock, limits }: JobStoreDeps): number {
  return clock.now() + limits.sessionTimeout;
}

function unknownSessionError(id: string): KilnError {
  return invalidArgument('name', `there is no session ${quote(id)}; create a new one`);
}
