import { asBuffer } from '../../lib/bytes.ts';
import type { RedisConnection } from '../../lib/db/redis.ts';
import type { LogState, LogStore, LogSummary, SweepPolicy } from './log-store.ts';
import { sweepStreams } from './sweep.ts';

/** The hash that maps each stream's id to its state, as JSON. A stream's bytes are in a separate string key. */
const STATES_KEY = 'kiln:logs';
const getBytesKey = (id: string): string => `kiln:log:${id}`;
const getTopic = (id: string): string => `kiln:log:${id}`;

/**
 * Wraps `body` in a Lua script that loads a stream's state into `s`, runs `body`, saves `s` and publishes the change.
 * KEYS holds the states hash and the stream's bytes key. ARGV holds the stream's id, its topic, and then the arguments
 * of `body`. The script returns 1 if it changed the stream.
 */
const createUpdateScript = (body: string): string => `
  local json = redis.call('HGET', KEYS[1], ARGV[1])
  if not json then return 0 end
  local s = cjson.decode(json)
  ${body}
  redis.call('HSET', KEYS[1], ARGV[1], cjson.encode(s))
  redis.call('PUBLISH', ARGV[2], '')
  return 1`;

/**
 * Appends ARGV[4] at the time ARGV[5], if the stream's length is ARGV[3]. Redis may have evicted a stream's bytes and
 * kept its state. The script then drops the stream rather than append.
 */
const APPEND_SCRIPT = createUpdateScript(`
  if s.finished or s.length ~= tonumber(ARGV[3]) then return 0 end
  if redis.call('STRLEN', KEYS[2]) ~= s.length then
    redis.call('HDEL', KEYS[1], ARGV[1])
    redis.call('DEL', KEYS[2])
    return 0
  end
  s.length = redis.call('APPEND', KEYS[2], ARGV[4])
  s.changedAt = tonumber(ARGV[5])`);
const FINISH_SCRIPT = createUpdateScript(`
  if s.finished then return 0 end
  s.finished = true
  s.changedAt = tonumber(ARGV[3])`);
const ADJUST_READERS_SCRIPT = createUpdateScript('s.readers = s.readers + tonumber(ARGV[3])');

/** Keeps log streams in Redis, where any number of replicas can share them. */
export class RedisLogStore implements LogStore {
  readonly #connection: RedisConnection;

  constructor(connection: RedisConnection) {
    this.#connection = connection;
  }

  async create(streams: readonly LogState[]): Promise<void> {
    const fields = streams.flatMap((stream) => [stream.id, JSON.stringify(stream)]);
    await this.#connection.run((redis) => redis.hset(STATES_KEY, ...fields));
  }

  async getState(id: string): Promise<LogState | undefined> {
    const json = await this.#connection.run((redis) => redis.hget(STATES_KEY, id));
    return json ? JSON.parse(json) : undefined;
  }

  append(id: string, offset: number, data: Uint8Array, now: number): Promise<boolean> {
    return this.#runScript(APPEND_SCRIPT, id, offset, asBuffer(data), now);
  }

  read(id: string, start: number, end: number): Promise<Uint8Array> {
    // GETRANGE includes its end offset.
    return this.#connection.run((redis) => redis.getrangeBuffer(getBytesKey(id), start, end - 1));
  }

  async finish(ids: readonly string[], now: number): Promise<void> {
    await Promise.all(ids.map((id) => this.#runScript(FINISH_SCRIPT, id, now)));
  }

  async adjustReaderCount(id: string, change: 1 | -1): Promise<void> {
    await this.#runScript(ADJUST_READERS_SCRIPT, id, change);
  }

  async sweep(policy: SweepPolicy): Promise<number> {
    return sweepStreams(await this.#list(), policy, (ids) => this.#remove(ids));
  }

  subscribe(id: string, listener: () => void): Disposable {
    return this.#connection.subscribe(getTopic(id), listener);
  }

  async #list(): Promise<LogSummary[]> {
    // HSCAN may return an entry more than once.
    const found = new Map<string, LogState>();
    let cursor = '0';
    do {
      const [next, fields] = await this.#connection.run((redis) => redis.hscan(STATES_KEY, cursor, 'COUNT', 1000));
      for (let i = 0; i < fields.length; i += 2) found.set(fields[i] as string, JSON.parse(fields[i + 1] as string));
      cursor = next;
    } while (cursor !== '0');
    return [...found.values()];
  }

  async #remove(ids: readonly string[]): Promise<void> {
    // Delete the bytes before the state, so that a crash in between leaves no orphaned bytes.
    await this.#connection.runPipeline(ids, (pipeline, id) =>
      pipeline.unlink(getBytesKey(id)).hdel(STATES_KEY, id).publish(getTopic(id), ''),
    );
  }

  async #runScript(script: string, id: string, ...args: (number | Buffer)[]): Promise<boolean> {
    const keys = [STATES_KEY, getBytesKey(id)];
    const reply = await this.#connection.run((redis) =>
      redis.eval(script, keys.length, ...keys, id, getTopic(id), ...args),
    );
    return reply === 1;
  }
}
