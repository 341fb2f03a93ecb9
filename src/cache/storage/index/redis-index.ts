import { inBatches, without } from '../../../lib/async/batches.ts';
import type { Clock } from '../../../lib/clock.ts';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { objectName, parseObjectName } from '../object-names.ts';
import { type BlobIndex, DOOM_LEASE, type IndexEntry, type IndexUsage, LONGEST_UPLOAD } from './blob-index.ts';

/** Each state is a sorted set of names, scored by time. */
const KEY_NAMES = ['present', 'writing', 'doomed', 'bytes'];

/** A script that runs `body` for each name, in one atomic step, and returns what it returned for each. */
function forEachName(body: string): string {
  return `
    local ${KEY_NAMES.join(', ')} = unpack(KEYS)
    local now, limit = tonumber(ARGV[1]), tonumber(ARGV[2])
    local function stamp(state, name) return tonumber(redis.call('zscore', state, name)) end
    local function size(name) return string.match(name, '_(%d+)') end
    local function move(name, from, to) redis.call('zrem', from, name); redis.call('zadd', to, now, name) end
    local function step(name) ${body} end
    local answers = {}
    for index = 3, #ARGV do answers[index - 2] = step(ARGV[index]) or 'no' end
    return answers`;
}

const USE = forEachName(`
  if stamp(present, name) then redis.call('zadd', present, now, name); return 'yes' end`);
const CLAIM = `
  if (stamp(doomed, name) or limit - 1) >= limit then return 'doomed' end
  move(name, doomed, writing); return 'yes'`;
const RESERVE = forEachName(`if stamp(present, name) then return 'present' end ${CLAIM}`);
const RESERVE_OR_RENEW = forEachName(`
  if stamp(present, name) then redis.call('zadd', present, now, name); return 'present' end ${CLAIM}`);
const COMMIT = forEachName(`
  if stamp(present, name) then return 'yes' end
  if stamp(writing, name) then move(name, writing, present); redis.call('incrby', bytes, size(name)); return 'yes' end`);
const DOOM = forEachName(`
  if (stamp(present, name) or limit) < limit then
    move(name, present, doomed); redis.call('decrby', bytes, size(name)); return 'yes'
  end`);
const DOOM_ABANDONED = forEachName(`
  if (stamp(doomed, name) or now) < now - ${DOOM_LEASE} or (stamp(writing, name) or now) < now - ${LONGEST_UPLOAD} then
    move(name, writing, doomed); return 'yes'
  end`);

export class RedisIndex implements BlobIndex {
  readonly #redis: RedisConnection;
  readonly #prefix: string;
  readonly #clock: Clock;

  constructor(redis: RedisConnection, prefix: string, clock: Clock) {
    this.#redis = redis;
    this.#prefix = prefix;
    this.#clock = clock;
  }

  async use(digests: readonly Digest[]): Promise<Digest[]> {
    return (await this.#run(USE, digests))('yes');
  }

  async reserve(digests: readonly Digest[], { renew = true } = {}): Promise<{ reserved: Digest[]; doomed: Digest[] }> {
    const answered = await this.#run(renew ? RESERVE_OR_RENEW : RESERVE, digests, this.#clock.now() - DOOM_LEASE);
    return { reserved: answered('yes'), doomed: answered('doomed') };
  }

  async commit(digests: readonly Digest[]): Promise<Digest[]> {
    return without(digests, (await this.#run(COMMIT, digests))('yes'));
  }

  oldest(before: number, page: { skip: number; limit: number }): Promise<IndexEntry[]> {
    return this.#olderThan('present', before, page);
  }

  async doom(digests: readonly Digest[], before: number): Promise<Digest[]> {
    return (await this.#run(DOOM, digests, before))('yes');
  }

  async doomAbandoned(limit: number): Promise<Digest[]> {
    const now = this.#clock.now();
    const entries = [
      ...(await this.#olderThan('doomed', now - DOOM_LEASE, { skip: 0, limit })),
      ...(await this.#olderThan('writing', now - LONGEST_UPLOAD, { skip: 0, limit })),
    ];
    const digests = entries.slice(0, limit).map(({ digest }) => digest);
    return (await this.#run(DOOM_ABANDONED, digests))('yes');
  }

  async forget(digests: readonly Digest[]): Promise<void> {
    await this.#redis.each(digests, (pipeline, digest) => pipeline.zrem(this.#key('doomed'), objectName(digest)));
  }

  async usage(): Promise<IndexUsage> {
    const [bytes, count] = await this.#redis.run((redis) =>
      Promise.all([redis.get(this.#key('bytes')), redis.zcard(this.#key('present'))]),
    );
    return { bytes: Number(bytes), count };
  }

  async #olderThan(
    state: string,
    before: number,
    { skip, limit }: { skip: number; limit: number },
  ): Promise<IndexEntry[]> {
    const flat = await this.#redis.run((redis) =>
      redis.zrangebyscore(this.#key(state), '-inf', `(${before}`, 'WITHSCORES', 'LIMIT', skip, limit),
    );
    return [...inBatches(flat, { maxCount: 2 })].flatMap(([name = '', score]) => {
      const digest = parseObjectName(name);
      return digest ? [{ digest, usedAt: Number(score) }] : [];
    });
  }

  /** Resolves to a way to pick the digests that got a given answer. */
  async #run(script: string, digests: readonly Digest[], limit = 0): Promise<(answer: string) => Digest[]> {
    const args = [...KEY_NAMES.map((name) => this.#key(name)), this.#clock.now(), limit, ...digests.map(objectName)];
    const answers = (await this.#redis.run((redis) => redis.eval(script, KEY_NAMES.length, ...args))) as string[];
    return (answer) => digests.filter((_, index) => answers[index] === answer);
  }

  #key(name: string): string {
    return `kiln-index.${this.#prefix}.${name}`;
  }
}
