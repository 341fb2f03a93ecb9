import { v7 as newId } from 'uuid';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import {
  CAPACITY_CONFIG,
  configValue,
  HOLD_CONFIG,
  MAX_CAPACITY,
  MEMORY_CONFIG,
  SESSION_REPLACED,
} from '../../protocol/lease-terms.ts';
import type { Property } from '../../protocol/platform.ts';
import type { BotSession, Worker } from '../../protocol/proto/bots.ts';
import { parseScopedName } from '../../protocol/resource-name.ts';
import { jobsOfSession, retryJob } from './jobs.ts';
import { encodeProperties } from './matching.ts';
import { type Scheduler, type Tx, topics } from './scheduler.ts';
import { isSize, sizeProperties } from './sizes.ts';
import type { Session } from './tables.ts';

const MAX_PROPERTIES_LENGTH = 64 * KiB;
const BOT_ID = /^\P{Cc}{1,256}$/u;

/** Opens a session. An earlier one of the same bot is closed, so a bot that restarts frees its leases at once. */
export async function openSession(scheduler: Scheduler, tx: Tx, instance: string, bot: BotSession): Promise<Session> {
  if (!BOT_ID.test(bot.botId)) throw invalidArgument('bot_session.bot_id', 'a name of 1 to 256 characters is required');
  const session: Session = {
    ...describe(bot.worker),
    id: newId(),
    pool: scheduler.pool,
    instance,
    bot_id: bot.botId,
    turn: 0,
    expires_at: expiry(scheduler),
    closed_reason: null,
  };
  await tx.lockName(`bot ${bot.botId}`);
  const earlier = await tx.query
    .selectFrom('kiln_sessions')
    .select('id')
    .where('bot_id', '=', bot.botId)
    .where('instance', '=', instance)
    .where('closed_reason', 'is', null)
    .execute();
  for (const { id } of earlier) await closeSession(scheduler, tx, id, SESSION_REPLACED);
  await tx.query.insertInto('kiln_sessions').values(session).execute();
  return session;
}

/** Takes in a bot's update: its session lives on, and an earlier update that still waits gives way. */
export async function beginTurn(scheduler: Scheduler, tx: Tx, name: string, bot: BotSession): Promise<Session> {
  const { instance, id } = parseScopedName(name, 'name');
  if (id.includes('\0')) throw unknownSession(id);
  const session = await requireSession(tx, id);
  if (session.instance !== instance) throw unknownSession(id);
  if (bot.botId !== session.bot_id) {
    throw invalidArgument('bot_session.bot_id', `${quote(bot.botId)} is not the bot that opened this session`);
  }
  const changes = { ...(bot.worker && describe(bot.worker)), turn: session.turn + 1, expires_at: expiry(scheduler) };
  await tx.query.updateTable('kiln_sessions').set(changes).where('id', '=', id).execute();
  tx.notify(topics.session(id));
  return { ...session, ...changes };
}

/** For the end of a long wait, which has used up most of the time that the session had. */
export async function extendSession(scheduler: Scheduler, tx: Tx, session: Session): Promise<Session> {
  const expires_at = expiry(scheduler);
  await tx.query.updateTable('kiln_sessions').set({ expires_at }).where('id', '=', session.id).execute();
  return { ...session, expires_at };
}

/** Holds the session, and throws unless it is open. */
export async function requireSession(tx: Tx, id: string): Promise<Session> {
  const session = await tx
    .lock(tx.query.selectFrom('kiln_sessions').selectAll().where('id', '=', id))
    .executeTakeFirst();
  if (!session) throw unknownSession(id);
  if (session.closed_reason === null) return session;
  throw new KilnError(Code.DATA_LOSS, `the session was closed: ${session.closed_reason}`);
}

export async function closeSession(scheduler: Scheduler, tx: Tx, id: string, reason: string): Promise<void> {
  const changes = { closed_reason: reason, expires_at: expiry(scheduler) };
  await tx.query.updateTable('kiln_sessions').set(changes).where('id', '=', id).execute();
  for (const job of await jobsOfSession(tx, id)) await retryJob(scheduler, tx, job, reason);
  tx.notify(topics.session(id));
}

/** As in BuildGrid, the properties that count are those of the first device. */
function describe(worker: Worker | undefined): Pick<Session, 'properties' | 'capacity' | 'holds'> {
  const capacity = configValue(worker, CAPACITY_CONFIG) ?? '1';
  if (!/^\d+$/.test(capacity) || Number(capacity) > MAX_CAPACITY) {
    throw invalidArgument('bot_session.worker.configs', `capacity is ${quote(capacity)}, not 0 to ${MAX_CAPACITY}`);
  }
  const memory = configValue(worker, MEMORY_CONFIG);
  if (memory !== undefined && !/^[1-9]\d{0,15}$/.test(memory)) {
    throw invalidArgument('bot_session.worker.configs', `${MEMORY_CONFIG} is ${quote(memory)}, not a count of bytes`);
  }
  const offered = worker?.devices[0]?.properties.map(({ key, value }): Property => [key, value]) ?? [];
  const properties = encodeProperties([
    ...offered.filter((property) => !isSize(property)),
    ...(memory ? sizeProperties({ cpus: Number(capacity), memoryBytes: Number(memory) }) : []),
  ]);
  if (properties.length > MAX_PROPERTIES_LENGTH) {
    throw invalidArgument('bot_session.worker.devices', `the properties take more than ${MAX_PROPERTIES_LENGTH} bytes`);
  }
  return { properties, capacity: Number(capacity), holds: configValue(worker, HOLD_CONFIG) ? 1 : 0 };
}

function expiry({ clock, limits }: Scheduler): number {
  return clock.now() + limits.sessionTimeout;
}

function unknownSession(id: string): KilnError {
  return invalidArgument('name', `there is no session ${quote(id)}; create a new one`);
}
