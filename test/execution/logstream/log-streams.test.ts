import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { concatChunks } from '../../../src/lib/bytes.ts';
import { Code } from '../../../src/lib/errors.ts';
import { DAY, HOUR, KiB, MINUTE } from '../../../src/lib/units.ts';
import { ByteStream } from '../../../src/protocol/proto/bytestream.ts';
import { createRemoteLog, followRemoteLog, writeRemoteLog } from '../../../src/transport/client/log-client.ts';
import { collect, expectBytes, failure } from '../../support/blobs.ts';
import { ManualClock } from '../../support/clock.ts';
import { scrape } from '../../support/http.ts';
import { configWith } from '../../support/parts.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres, startRedis } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const { read, write, queryWriteStatus } = ByteStream.method;

/** Creates a log stream, or uses the one in `names`, and returns helpers that access it through `client`. */
async function newLog(client, names) {
  const { name, writeResourceName } = names ?? (await createRemoteLog(client.remote, 'owner'));
  return {
    name,
    writeResourceName,
    write: (offset, data, finish = false) =>
      writeRemoteLog(client.remote, writeResourceName, { offset, data: Buffer.from(data), finish }),
    follow: (offset) => followRemoteLog(client.remote, name, { offset }),
    async text(readOffset = 0, readLimit = 0) {
      const request = { resourceName: name, readOffset: BigInt(readOffset), readLimit: BigInt(readLimit) };
      return Buffer.concat((await collect(client.stream(read, request))).map(({ data }) => data)).toString();
    },
    status: () => client.call(queryWriteStatus, { resourceName: writeResourceName }),
  };
}

const next = async (reader) => Buffer.from((await reader.next()).value).toString();

/** The contract of every `LogStore`. `newStorage` returns the YAML config of an empty store. */
function logStorageContract(newStorage, { isPersistent, isShared } = {}) {
  async function setUp({ storage, ...flags } = {}) {
    const [clock, yaml] = [new ManualClock(), storage ?? (await newStorage())];
    const config = configWith(`!logstream {prefix: p-, stream-storage: ${yaml}}`, '*');
    return { ...(await testServer({ config, clock, httpPort: 0, ...flags })), clock, storage: yaml };
  }

  test('readers follow from any offset, even one not yet written, until the stream is finished', async () => {
    const { client } = await setUp();
    const log = await newLog(client);
    const [early, ahead] = [log.follow(), log.text(8)];
    await log.write(0, 'one\n');
    expect(await next(early)).toBe('one\n');
    expect(await log.text(1, 2)).toBe('ne');
    await log.write(4, 'two\n');
    expect(await next(early)).toBe('two\n');
    await log.write(8, 'three\n', true);
    expect([await next(early), (await early.next()).done, await ahead]).toEqual(['three\n', true, 'three\n']);
    expect([await log.text(), await log.text(14)]).toEqual(['one\ntwo\nthree\n', '']);
    for (const offset of [15, -1]) await expect(log.text(offset)).rejects.toEqual(failure(Code.OUT_OF_RANGE));
  });

  test('bytes come back as they were, however the writes were split', async () => {
    const log = await newLog((await setUp()).client);
    const pieces = [1, 16 * KiB - 1, 1, 48 * KiB, 700 * KiB, 3, 64 * KiB].map((size) => randomBytes(size));
    let length = 0;
    for (const piece of pieces) {
      await log.write(length, piece, piece === pieces.at(-1));
      length += piece.length;
    }
    for (const offset of [0, 16 * KiB - 1, 16 * KiB, 64 * KiB + 1, length - 1]) {
      expectBytes(await concatChunks(log.follow(offset)), Buffer.concat(pieces).subarray(offset));
    }
  });

  test('only the write name can write, and only the read name can read', async () => {
    const { client } = await setUp();
    const { name, writeResourceName } = await newLog(client);
    expect([name, writeResourceName.startsWith(name)]).toEqual([expect.stringMatching(/^owner\/logstreams\/p-/), true]);
    const writeAs = async (other) => (await newLog(client, { writeResourceName: other })).write(0, 'x');
    const readAs = async (other) => (await newLog(client, { name: other })).text();
    await expect(writeAs(name)).rejects.toEqual(failure(Code.INVALID_ARGUMENT));
    await expect(writeAs(`${name}/${'0'.repeat(32)}`)).rejects.toEqual(failure(Code.NOT_FOUND));
    await expect(readAs(writeResourceName)).rejects.toEqual(failure(Code.INVALID_ARGUMENT));
    for (const other of [`elsewhere/${name}`, `${name}0`, "owner/logstreams/'\0"]) {
      await expect(readAs(other)).rejects.toEqual(failure(Code.NOT_FOUND));
    }
  });

  test('a write may be repeated, but cannot leave a gap, change a byte or follow the end', async () => {
    const log = await newLog((await setUp()).client);
    await Promise.all([log.write(0, 'abc'), log.write(0, 'abc')]);
    await log.write(1, 'bcd');
    await expect(log.write(5, 'f')).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'has 4 bytes'));
    await expect(log.write(2, 'xy')).rejects.toEqual(failure(Code.INVALID_ARGUMENT));
    expect(await log.status()).toMatchObject({ committedSize: 4n, complete: false });
    await log.write(4, 'e', true);
    await log.write(4, 'e', true);
    await expect(log.write(5, 'f')).rejects.toEqual(failure(Code.FAILED_PRECONDITION, 'finished'));
    expect([await log.text(), (await log.status()).complete]).toEqual(['abcde', true]);
  });

  test("one streaming call can write too, with its offsets left at 0 as BuildGrid's clients leave them", async () => {
    const { client } = await setUp();
    const log = await newLog(client);
    const messages = [{ resourceName: log.writeResourceName, data: Buffer.from('a') }, { data: Buffer.from('b') }];
    const { committedSize } = await client.channel.clientStream(write, [...messages, { finishWrite: true }]);
    expect([committedSize, await log.text()]).toEqual([2n, 'ab']);
  });

  test('a writer can wait for a reader, and gets NOT_FOUND if none comes', async () => {
    const { client, clock } = await setUp();
    const [wanted, unwanted] = [await newLog(client), await newLog(client)];
    const [waiting, reading] = [wanted.status(), wanted.text()];
    expect((await waiting).committedSize).toBe(0n);
    await wanted.write(0, 'seen', true);
    expect(await reading).toBe('seen');
    await expect(clock.advanceUntil(unwanted.status(), MINUTE)).rejects.toEqual(failure(Code.NOT_FOUND, 'nobody'));
  });

  test('a finished stream expires after log-retention, and an abandoned one later, freeing its reader', async () => {
    const { client, clock, ...server } = await setUp();
    const [finished, abandoned] = [await newLog(client), await newLog(client)];
    await finished.write(0, 'done', true);
    await abandoned.write(0, 'so far');
    const reader = abandoned.follow();
    await next(reader);
    clock.advance(HOUR - 1);
    expect(await finished.text()).toBe('done');
    clock.advance(1);
    await expect(finished.text()).rejects.toEqual(failure(Code.NOT_FOUND, 'expired'));
    expect((await abandoned.status()).committedSize).toBe(6n);
    await expect(clock.advanceUntil(reader.next(), DAY)).rejects.toEqual(failure(Code.NOT_FOUND));
    const used = async () => (await clock.advanceUntil(scrape(server), MINUTE)).kiln_log_stream_bytes;
    await expect.poll(used).toBe(0);
  });

  test('a stream stops at log-size; at kept-logs the oldest finished ones are removed, but no open one', async () => {
    const { client, clock } = await setUp({ limit: { logSize: 30 * KiB, keptLogs: 100 * KiB } });
    const createFilledLog = async (finish) => {
      clock.advance(1000);
      const log = await newLog(client);
      await log.write(0, 'x'.repeat(26 * KiB), finish);
      return log;
    };
    const [open, oldest, newer] = [
      await createFilledLog(false),
      await createFilledLog(true),
      await createFilledLog(true),
    ];
    await expect(open.write(26 * KiB, 'y'.repeat(5 * KiB))).rejects.toEqual(
      failure(Code.RESOURCE_EXHAUSTED, 'log-size'),
    );
    await createFilledLog(false);
    await expect(oldest.text()).rejects.toEqual(failure(Code.NOT_FOUND));
    expect([(await newer.text()).length, await open.text(30 * KiB - 1, 1)]).toEqual([26 * KiB, 'y']);
    await createFilledLog(false);
    await expect(createFilledLog(false)).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED, 'kept-logs'));
  });

  if (!isPersistent) return;
  test('a stream can be continued after a restart', async () => {
    const { client, storage, drain } = await setUp();
    const before = await newLog(client);
    await before.write(0, 'before ');
    await drain();
    const after = await newLog((await setUp({ storage })).client, before);
    await after.write(7, 'after', true);
    expect(await after.text()).toBe('before after');
  });

  if (!isShared) return;
  test('another replica is told of each write, and of a reader', async () => {
    const { client, storage } = await setUp();
    const here = await newLog(client);
    const reader = (await newLog((await setUp({ storage })).client, here)).follow();
    const first = next(reader);
    await here.status();
    await here.write(0, 'one');
    expect(await first).toBe('one');
    await here.write(3, '', true);
    expect((await reader.next()).done).toBe(true);
  });
}

describe('in memory', () => logStorageContract(() => '!memory-logstream-storage {}'));

describe('in SQLite', () => {
  const newStorage = () => `!sql-logstream-storage {connection-string: "sqlite:///${join(tempDir(), 'logs.db')}"}`;
  logStorageContract(newStorage, { isPersistent: true });
});

describeWith(['PostgreSQL'], 'in PostgreSQL', () => {
  const scope = suiteScope();
  let postgres;
  beforeAll(async () => {
    postgres = await startPostgres(scope);
  });
  const newStorage = async () => `!sql-logstream-storage {connection-string: "${await postgres.newDatabase()}"}`;
  logStorageContract(newStorage, { isPersistent: true, isShared: true });
});

describeWith(['Redis'], 'in Redis', () => {
  const scope = suiteScope();
  let redis;
  beforeAll(async () => {
    redis = await startRedis(scope);
  });
  logStorageContract(() => `!redis-logstream-storage {${redis.newDatabase().keys}}`, {
    isPersistent: true,
    isShared: true,
  });

  test('a stream whose bytes were evicted is gone, and never comes back with a hole', async () => {
    const { keys, run } = redis.newDatabase();
    const config = configWith(`!logstream {stream-storage: !redis-logstream-storage {${keys}}}`);
    const log = await newLog((await testServer({ config })).client);
    await log.write(0, 'lost');
    await run(async (connection) => connection.del(await connection.keys('kiln:log:*')));
    await expect(log.write(4, 'more')).rejects.toEqual(failure(Code.NOT_FOUND));
    await expect(log.text()).rejects.toEqual(failure(Code.NOT_FOUND));
  });
});

test.each(['', 'main', 'projects/p/instances/x', 'twice/twice'])(
  'streams work in the instance %j',
  async (instance) => {
    const client = (await testServer()).connect({ instance });
    const log = await newLog(client);
    await log.write(0, 'hello', true);
    expect(await log.text()).toBe('hello');
  },
);
