import { excluding, splitIntoBatches } from '../../../lib/async/batches.ts';
import type { Clock } from '../../../lib/clock.ts';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { formatObjectName, parseObjectName } from '../object-names.ts';
import {
  type BlobIndex,
  type BlobIndexEntry,
  type BlobIndexPage,
  type BlobIndexUsage,
  MAX_UPLOAD_TIME,
  TOMBSTONE_TIMEOUT,
} from './blob-index.ts';

/**
 * The index's Redis keys. An entry is `writing` during its upload, then `present`, and `doomed` (tombstoned) while
 * cleanup deletes its blob. Each state is a sorted set of object names (`HASH_SIZE`), scored by access time for
 * `present` and otherwise by when the entry entered the state. `bytes` is the total size of the present blobs.
 */
const KEY_NAMES = ['present', 'writing', 'doomed', 'bytes'];

/**
 * Builds a Lua script that atomically runs `body` for each object name. It returns what `body` returned for each, or
 * 'no'. The script's arguments are the current time, a cutoff time and the names. `score` returns nil for a name that
 * is not in that state, so a comparison uses `or` to substitute a time that makes it false.
 */
function createScript(body: string): string {
  return `
    local ${KEY_NAMES.join(', ')} = unpack(KEYS)
    local now, cutoff = tonumber(ARGV[1]), tonumber(ARGV[2])
    local function score(state, name) return tonumber(redis.call('zscore', state, name)) end
    local function size(name) return string.match(name, '_(%d+)') end
    local function move(name, from, to) redis.call('zrem', from, name); redis.call('zadd', to, now, name) end
    local function step(name) ${body} end
    local answers = {}
    for index = 3, #ARGV do answers[index - 2] = step(ARGV[index]) or 'no' end
    return answers`;
}

const ACCESS = createScript(`
  if score(present, name) then redis.call('zadd', present, now, name); return 'yes' end`);
/** Reserves an entry, unless it has a tombstone that is no older than the cutoff. */
const TRY_RESERVE = `
  if (score(doomed, name) or cutoff - 1) >= cutoff then return 'doomed' end
  move(name, doomed, writing); return 'yes'`;
const RESERVE = createScript(`if score(present, name) then return 'present' end ${TRY_RESERVE}`);
const RESERVE_OR_RENEW = createScript(`
  if score(present, name) then redis.call('zadd', present, now, name); return 'present' end ${TRY_RESERVE}`);
const COMMIT = createScript(`
  if score(present, name) then return 'yes' end
  if score(writing, name) then
    move(name, writing, present); redis.call('incrby', bytes, size(name)); return 'yes'
  end`);
const TOMBSTONE = createScript(`
  if (score(present, name) or cutoff) < cutoff then
    move(name, present, doomed); redis.call('decrby', bytes, size(name)); return 'yes'
  end`);
const TOMBSTONE_ABANDONED = createScript(`
  if (score(doomed, name) or now) < now - ${TOMBSTONE_TIMEOUT}
      or (score(writing, name) or now) < now - ${MAX_UPLOAD_TIME} then
    move(name, writing, doomed); return 'yes'
  end`);

/**
 * Lists up to ARGV[2] names and scores below the score ARGV[1], after the score ARGV[3] and the name ARGV[4]. It finds
 * that place by bisection, because ZRANGEBYSCORE's offset walks every entry that it skips. Names are compared byte by
 * byte, as a sorted set orders them, whereas Lua's `<` follows the locale.
 */
const LIST_AFTER = `
  local function isAfter(name)
    for at = 1, #name do
      local byte, other = name:byte(at), ARGV[4]:byte(at) or -1
      if byte ~= other then return byte > other end
    end
    return false
  end
  local low = redis.call('zcount', KEYS[1], '-inf', '(' .. ARGV[3])
  local high = redis.call('zcount', KEYS[1], '-inf', ARGV[3])
  while low < high do
    local middle = math.floor((low + high) / 2)
    if isAfter(redis.call('zrange', KEYS[1], middle, middle)[1]) then high = middle else low = middle + 1 end
  end
  local stop = math.min(low + tonumber(ARGV[2]), redis.call('zcount', KEYS[1], '-inf', '(' .. ARGV[1]))
  if stop <= low then return {} end
  return redis.call('zrange', KEYS[1], low, stop - 1, 'WITHSCORES')`;

/** A blob index in Redis. Lua scripts make each batch of state changes atomic. */
export class RedisIndex implements BlobIndex {
  readonly #redis: RedisConnection;
  readonly #prefix: string;
  readonly #clock: Clock;

  constructor(redis: RedisConnection, prefix: string, clock: Clock) {
    this.#redis = redis;
    this.#prefix = prefix;
    this.#clock = clock;
  }

  async access(digests: readonly Digest[]): Promise<Digest[]> {
    const withAnswer = await this.#runScript(ACCESS, digests);
    return withAnswer('yes');
  }

  /** A digest in neither list is already present. Its access time is updated unless `renew` is false. */
  async reserve(
    digests: readonly Digest[],
    { renew = true } = {},
  ): Promise<{ reserved: Digest[]; tombstoned: Digest[] }> {
    const withAnswer = await this.#runScript(
      renew ? RESERVE_OR_RENEW : RESERVE,
      digests,
      this.#clock.now() - TOMBSTONE_TIMEOUT,
    );
    return { reserved: withAnswer('yes'), tombstoned: withAnswer('doomed') };
  }

  /** Marks reserved entries as present. Returns the digests whose reservation was lost to cleanup. */
  async commit(digests: readonly Digest[]): Promise<Digest[]> {
    const withAnswer = await this.#runScript(COMMIT, digests);
    return excluding(digests, withAnswer('yes'));
  }

  listOldest(before: number, page: BlobIndexPage): Promise<BlobIndexEntry[]> {
    return this.#listOlderThan('present', before, page);
  }

  async tombstone(digests: readonly Digest[], before: number): Promise<Digest[]> {
    const withAnswer = await this.#runScript(TOMBSTONE, digests, before);
    return withAnswer('yes');
  }

  async tombstoneAbandoned(limit: number): Promise<Digest[]> {
    const now = this.#clock.now();
    const entries = [
      ...(await this.#listOlderThan('doomed', now - TOMBSTONE_TIMEOUT, { limit })),
      ...(await this.#listOlderThan('writing', now - MAX_UPLOAD_TIME, { limit })),
    ];
    const digests = entries.slice(0, limit).map(({ digest }) => digest);
    const withAnswer = await this.#runScript(TOMBSTONE_ABANDONED, digests);
    return withAnswer('yes');
  }

  async removeTombstones(digests: readonly Digest[]): Promise<void> {
    await this.#redis.runPipeline(digests, (pipeline, digest) =>
      pipeline.zrem(this.#key('doomed'), formatObjectName(digest)),
    );
  }

  async usage(): Promise<BlobIndexUsage> {
    const [bytes, count] = await this.#redis.run((redis) =>
      Promise.all([redis.get(this.#key('bytes')), redis.zcard(this.#key('present'))]),
    );
    return { bytes: Number(bytes), count };
  }

  async #listOlderThan(state: string, before: number, { after, limit }: BlobIndexPage): Promise<BlobIndexEntry[]> {
    const key = this.#key(state);
    const namesAndScores = await this.#redis.run((redis) =>
      after
        ? (redis.eval(LIST_AFTER, 1, key, before, limit, after.accessTime, formatObjectName(after.digest)) as Promise<
            string[]
          >)
        : redis.zrangebyscore(key, '-inf', `(${before}`, 'WITHSCORES', 'LIMIT', 0, limit),
    );
    return [...splitIntoBatches(namesAndScores, { maxCount: 2 })].flatMap(([name = '', score]) => {
      const digest = parseObjectName(name);
      return digest ? [{ digest, accessTime: Number(score) }] : [];
    });
  }

  /**
   * Runs a script, and returns a function that selects the digests for which it gave a particular answer. Omit `cutoff`
   * for a script that does not read it.
   */
  async #runScript(script: string, digests: readonly Digest[], cutoff = 0): Promise<(answer: string) => Digest[]> {
    const args = [
      ...KEY_NAMES.map((name) => this.#key(name)),
      this.#clock.now(),
      cutoff,
      ...digests.map(formatObjectName),
    ];
    const answers = (await this.#redis.run((redis) => redis.eval(script, KEY_NAMES.length, ...args))) as string[];
    return (answer) => digests.filter((_, index) => answers[index] === answer);
  }

  #key(name: string): string {
    return `kiln-index.${this.#prefix}.${name}`;
  }
}
