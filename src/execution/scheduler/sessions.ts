import { v7 as newId } from 'uuid';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import {
  CAPACITY_CONFIG,
  getWorkerConfig,
  LONG_POLL_CONFIG,
  MAX_CAPACITY,
  MEMORY_CONFIG,
  SESSION_REPLACED_SUFFIX,
} from '../../protocol/bots-extensions.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import type { BotSession, Worker } from '../../protocol/proto/bots.ts';
import { parseScopedName } from '../../protocol/resource-name.ts';
import { type SchedulerDeps, type SchedulerTx, schedulerTopics } from './deps.ts';
import { lockSessionJobs, retryJob } from './jobs.ts';
import { encodeProperties } from './matching.ts';
import { isSizeProperty, toSizeProperties } from './sizes.ts';
import type { BotSessionRow } from './tables.ts';

const MAX_PROPERTIES_LENGTH = 64 * KiB;
const BOT_ID_PATTERN = /^\P{Cc}{1,256}$/u;

/**
 * Opens a session for a bot (a worker), and closes any earlier session of the same bot. A bot that restarts thus frees
 * its leases immediately.
 */
export async function openBotSession(
  deps: SchedulerDeps,
  tx: SchedulerTx,
  instance: string,
  bot: BotSession,
): Promise<BotSessionRow> {
  if (!BOT_ID_PATTERN.test(bot.botId))
    throw invalidArgument('bot_session.bot_id', 'a name of 1 to 256 characters is required');
  const session: BotSessionRow = {
    ...parseWorker(bot.worker),
    id: newId(),
    pool: deps.pool,
    instance,
    bot_id: bot.botId,
    turn: 0,
    expires_at: computeExpiry(deps),
    closed_reason: null,
  };
  // Without this lock, two concurrent calls for one bot could each miss the other's new session.
  await tx.lockName(`bot ${bot.botId}`);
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
  return session;
}

/**
 * Records an UpdateBotSession call: it renews the session, stores the worker's current properties, and ends any earlier
 * update that is still long-polling. Throws if the session is unknown or closed.
 */
export async function recordSessionUpdate(
  deps: SchedulerDeps,
  tx: SchedulerTx,
  name: string,
  bot: BotSession,
): Promise<BotSessionRow> {
  const { instance, id } = parseScopedName(name, 'name');
  // PostgreSQL rejects text that contains a NUL, and no session has such an id.
  if (id.includes('\0')) throw unknownSessionError(id);
  const session = await lockOpenSession(tx, id);
  if (session.instance !== instance) throw unknownSessionError(id);
  if (bot.botId !== session.bot_id) {
    throw invalidArgument('bot_session.bot_id', `${quote(bot.botId)} is not the bot that opened this session`);
  }
  const changes = {
    ...(bot.worker && parseWorker(bot.worker)),
    // `turn` counts the updates. An earlier update that is still long-polling returns when it sees the count change.
    turn: session.turn + 1,
    expires_at: computeExpiry(deps),
  };
  await tx.query.updateTable('kiln_sessions').set(changes).where('id', '=', id).execute();
  tx.notify(schedulerTopics.session(id));
  return { ...session, ...changes };
}

/** Renews a session. A long poll can use up most of the session timeout, so it does this before it replies. */
export async function extendBotSession(
  deps: SchedulerDeps,
  tx: SchedulerTx,
  session: BotSessionRow,
): Promise<BotSessionRow> {
  const expires_at = computeExpiry(deps);
  await tx.query.updateTable('kiln_sessions').set({ expires_at }).where('id', '=', session.id).execute();
  return { ...session, expires_at };
}

/** Loads a session and locks its row. Throws INVALID_ARGUMENT if it is unknown, and DATA_LOSS if it is closed. */
export async function lockOpenSession(tx: SchedulerTx, id: string): Promise<BotSessionRow> {
  const session = await tx
    .lock(tx.query.selectFrom('kiln_sessions').selectAll().where('id', '=', id))
    .executeTakeFirst();
  if (!session) throw unknownSessionError(id);
  if (session.closed_reason === null) return session;
  throw new KilnError(Code.DATA_LOSS, `the session was closed: ${session.closed_reason}`);
}

/** Closes a session, and retries the jobs that it held. The bot is told `reason` if it calls again. */
export async function closeBotSession(deps: SchedulerDeps, tx: SchedulerTx, id: string, reason: string): Promise<void> {
  // The row stays for one more session timeout, so that the bot can still be told the reason.
  const changes = { closed_reason: reason, expires_at: computeExpiry(deps) };
  await tx.query.updateTable('kiln_sessions').set(changes).where('id', '=', id).execute();
  for (const job of await lockSessionJobs(tx, id)) await retryJob(deps, tx, job, reason);
  tx.notify(schedulerTopics.session(id));
}

/**
 * Reads a worker's properties, its number of slots (`capacity`) and whether it long-polls even while it runs actions
 * (`holds`). As in BuildGrid, only the first device's properties are used.
 */
function parseWorker(worker: Worker | undefined): Pick<BotSessionRow, 'properties' | 'capacity' | 'holds'> {
  const capacity = getWorkerConfig(worker, CAPACITY_CONFIG) ?? '1';
  if (!/^\d+$/.test(capacity) || Number(capacity) > MAX_CAPACITY) {
    throw invalidArgument(
      'bot_session.worker.configs',
      `capacity must be a whole number from 0 to ${MAX_CAPACITY}, but is ${quote(capacity)}`,
    );
  }
  const memory = getWorkerConfig(worker, MEMORY_CONFIG);
  if (memory !== undefined && !/^[1-9]\d{0,15}$/.test(memory)) {
    throw invalidArgument(
      'bot_session.worker.configs',
      `${MEMORY_CONFIG} must be a positive number of bytes, but is ${quote(memory)}`,
    );
  }
  const offered = worker?.devices[0]?.properties.map(({ key, value }): PlatformProperty => [key, value]) ?? [];
  // A worker's size is stored as two extra properties. They come from its configs, and it may not offer them directly.
  const properties = encodeProperties([
    ...offered.filter((property) => !isSizeProperty(property)),
    ...(memory ? toSizeProperties({ cpus: Number(capacity), memoryBytes: Number(memory) }) : []),
  ]);
  if (properties.length > MAX_PROPERTIES_LENGTH) {
    throw invalidArgument(
      'bot_session.worker.devices',
      `the properties exceed the fixed limit of ${MAX_PROPERTIES_LENGTH} bytes; offer fewer or shorter ones`,
    );
  }
  return { properties, capacity: Number(capacity), holds: getWorkerConfig(worker, LONG_POLL_CONFIG) ? 1 : 0 };
}

function computeExpiry({ clock, limits }: SchedulerDeps): number {
  return clock.now() + limits.sessionTimeout;
}

function unknownSessionError(id: string): KilnError {
  return invalidArgument('name', `there is no session ${quote(id)}; create a new one`);
}
