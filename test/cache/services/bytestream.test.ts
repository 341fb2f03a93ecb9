import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { sliceBytes } from '../../../src/lib/bytes.ts';
import { compress, decompress } from '../../../src/lib/compression/zstd.ts';
import { Code } from '../../../src/lib/errors.ts';
import { KiB, MINUTE, MiB } from '../../../src/lib/units.ts';
import { DIGEST_FUNCTIONS } from '../../../src/protocol/digest-function.ts';
import { ByteStream } from '../../../src/protocol/proto/bytestream.ts';
import { blob, collect, expectBytes, failure } from '../../support/blobs.ts';
import { ManualClock, NEVER } from '../../support/clock.ts';
import { filesUnder } from '../../support/disk.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const ZSTD = 'compressed-blobs/zstd';
const scope = suiteScope();
let server;
let client;

beforeAll(async () => {
  server = await testServer({ scope, maxSize: 256 * MiB });
  client = server.client;
});

const formatPath = ({ digest: { fn, hash, size } }, kind = 'blobs') =>
  `${kind}/${fn.inferred ? '' : `${fn.name}/`}${hash}/${size}`;
const uploadName = (stored, kind) => `uploads/${randomUUID()}/${formatPath(stored, kind)}`;
const text = (size) => blob(Buffer.alloc(size, randomUUID()));

function messages(resourceName, bytes, { offset = 0, size = 64 * KiB, finish = true } = {}) {
  return [...sliceBytes(bytes, size)].map((data, index, all) => ({
    resourceName: index === 0 ? resourceName : '',
    writeOffset: BigInt(offset + index * size),
    data,
    finishWrite: finish && index === all.length - 1,
  }));
}

async function write(requests, { by = client, signal } = {}) {
  const reply = await by.channel.clientStream(ByteStream.method.write, requests, {
    headers: by.remote.headers,
    signal,
  });
  return Number(reply.committedSize);
}

async function read(resourceName, { offset = 0, limit = 0 } = {}) {
  const request = { resourceName, readOffset: BigInt(offset), readLimit: BigInt(limit) };
  return Buffer.concat((await collect(client.stream(ByteStream.method.read, request))).map(({ data }) => data));
}

async function status(resourceName, by = client) {
  const { committedSize, complete } = await by.call(ByteStream.method.queryWriteStatus, { resourceName });
  return { size: Number(committedSize), complete };
}

async function* neverEnding(requests) {
  yield* requests;
  await new Promise(() => {});
}

/** Sends `requests`, and cancels the call once the server has some of them. */
async function interrupt(name, requests, by = client) {
  const cut = new AbortController();
  const call = write(neverEnding(requests), { by, signal: cut.signal }).catch(() => {});
  await expect.poll(async () => (await status(name, by)).size).toBeGreaterThan(0);
  cut.abort();
  await call;
}

describe('Write', () => {
  test.each(DIGEST_FUNCTIONS)('stores a $name blob under an instance with slashes', async (fn) => {
    const stored = blob(200 * KiB, fn);
    const instance = 'projects/p/instances/x';
    expect(await write(messages(`${instance}/${uploadName(stored)}/some/metadata`, stored.data))).toBe(200 * KiB);
    expectBytes(await read(`${instance}/${formatPath(stored)}`), stored.data);
  });

  test('of one blob, twice at once, is OK for both', async () => {
    const same = blob(3 * MiB);
    const sizes = await Promise.all([1, 2].map(() => write(messages(uploadName(same), same.data))));
    expect(sizes).toEqual([3 * MiB, 3 * MiB]);
    expectBytes(await read(formatPath(same)), same.data);
  });

  test('of one large blob by many clients takes its space once', async () => {
    const small = await testServer({ maxSize: 32 * MiB });
    const bystander = blob(MiB);
    const same = blob(10 * MiB);
    await small.client.put(bystander);
    const clients = Array.from({ length: 8 }, () => small.connect());
    const sizes = await Promise.all(clients.map((by) => write(messages(uploadName(same), same.data), { by })));
    expect(sizes).toEqual(clients.map(() => 10 * MiB));
    expect([await small.client.has(same), await small.client.has(bystander)]).toEqual([true, true]);
  });

  test('of a large blob does not wait long for another that is stuck', async () => {
    const clock = new ManualClock();
    const { client: by } = await testServer({ clock, maxSize: 32 * MiB, limit: { idleTransfer: NEVER } });
    const same = blob(MiB);
    const name = uploadName(same);
    write(neverEnding(messages(name, same.data).slice(0, 2)), { by }).catch(() => {});
    await expect.poll(async () => (await status(name, by)).size).toBeGreaterThan(0);
    expect(await clock.advanceUntil(write(messages(uploadName(same), same.data), { by }), 5000)).toBe(MiB);
  });

  test('of a blob that is already stored ends early, with its size, or -1 if compressed', async () => {
    const stored = blob(MiB);
    await client.put(stored);
    const begin = (kind, bytes) => write(neverEnding(messages(uploadName(stored, kind), bytes).slice(0, 1)));
    expect(await begin('blobs', stored.data)).toBe(MiB);
    expect(await begin(ZSTD, compress(stored.data))).toBe(-1);
  });

  test.each([
    ['bazel', 'grpc-java/1', 'compressed'],
    ['bazel', 'grpc-go/1', 'compressed'],
    ['buck2', 'grpc-go/1', 'compressed'],
    ['moon', 'tonic/1', 'compressed'],
    ['siso', 'a-proxy/1', 'plain'],
    ['siso go.chromium.org/build/siso', 'a-proxy/1', 'plain'],
    ['build/siso/linux-amd64', 'a-proxy/1', 'plain'],
    ['remote-client', 'a-proxy/1', 'plain'],
    ['any-tool', 'grpc-go/1', 'plain'],
    ['', 'grpc-go/1', 'plain'],
  ])('of zstd tells %j on %s the %s size', async (toolName, agent, expected) => {
    const transport = { 'grpc.primary_user_agent': agent };
    const by = server.connect({ requestMetadata: { toolDetails: { toolName } }, transport });
    for (const size of [10, 64 * KiB]) {
      const stored = text(100 * KiB);
      const frame = compress(stored.data);
      const committed = await write(messages(uploadName(stored, ZSTD), frame, { size }), { by });
      expect(committed).toBe(expected === 'plain' ? stored.data.length : frame.length);
    }
  });

  test.each([1, 7, 50])('takes several zstd frames in messages of %i bytes', async (size) => {
    const stored = text(600 * KiB);
    const frames = Buffer.concat([...sliceBytes(stored.data, 250 * KiB)].map(compress));
    expect(await write(messages(uploadName(stored, ZSTD), frames, { size }))).toBe(frames.length);
    expectBytes(await read(formatPath(stored)), stored.data);
  });

  test.each([
    ['other bytes', ({ data }, name) => messages(name, blob(data.length).data), 'does not match'],
    ['too few bytes', ({ data }, name) => messages(name, data.subarray(1)), 'does not match'],
    ['too many bytes', ({ data }, name) => messages(name, Buffer.concat([data, data])), 'does not match'],
    ['a gap', ({ data }, name) => messages(name, data).toSpliced(1, 1), 'write_offset'],
    ['a start past 0', ({ data }, name) => messages(name, data, { offset: 5 }), 'write_offset'],
    [
      'a change of name',
      ({ data }, name) => messages(name, data).map((m, n) => (n === 1 ? { ...m, resourceName: 'x' } : m)),
      'resource_name',
    ],
    ['no name', ({ data }) => messages('', data), 'resource_name'],
    ['no message', () => [], 'resource_name'],
    ['bytes that are not zstd', (stored) => messages(uploadName(stored, ZSTD), stored.data), 'zstd'],
  ])('with %s is refused, and leaves nothing', async (_, createRequests, problem) => {
    const files = () => filesUnder(join(server.dataDir, 'store/files')).length;
    const before = files();
    const refused = blob(300 * KiB);
    await expect(write(createRequests(refused, uploadName(refused)))).rejects.toEqual(
      failure(Code.INVALID_ARGUMENT, problem),
    );
    expect(await client.has(refused)).toBe(false);
    await expect.poll(files).toBe(before);
  });
});

describe('an interrupted upload', () => {
  test('is invisible, and resumes from the offset that QueryWriteStatus gives', async () => {
    const stored = blob(2 * MiB);
    const name = uploadName(stored);
    expect(await status(name)).toEqual({ size: 0, complete: false });
    await interrupt(name, messages(name, stored.data).slice(0, 10));
    expect(await client.has(stored)).toBe(false);
    const { size: offset } = await status(name);
    expect(await write(messages(name, stored.data.subarray(offset), { offset }))).toBe(2 * MiB);
    expect(await status(name)).toEqual({ size: 2 * MiB, complete: true });
    expectBytes(await read(formatPath(stored)), stored.data);
  });

  test('resumes when compressed, with a new frame from that offset', async () => {
    const stored = blob(2 * MiB);
    const name = uploadName(stored, ZSTD);
    await interrupt(name, messages(name, compress(stored.data)).slice(0, 10));
    const { size: offset } = await status(name);
    const rest = compress(stored.data.subarray(offset));
    expect(await write(messages(name, rest, { offset }))).toBe(offset + rest.length);
    expectBytes(await read(formatPath(stored)), stored.data);
  });

  test('can start again at 0, even if what it had sent was wrong', async () => {
    const stored = blob(2 * MiB);
    const name = uploadName(stored);
    await interrupt(name, messages(name, blob(MiB).data, { finish: false }));
    expect(await write(messages(name, stored.data))).toBe(2 * MiB);
    expectBytes(await read(formatPath(stored)), stored.data);
  });

  test('is dropped, with its file, once it has been idle for ten minutes', async () => {
    const clock = new ManualClock();
    const { client: by, dataDir } = await testServer({ clock });
    const stored = blob(2 * MiB);
    const name = uploadName(stored);
    expect(await write(messages(name, stored.data.subarray(0, MiB), { finish: false }), { by })).toBe(MiB);
    clock.advance(9 * MINUTE);
    expect((await status(name, by)).size).toBe(MiB);
    clock.advance(MINUTE);
    await expect.poll(() => filesUnder(join(dataDir, 'store/files'))).toEqual([]);
    await expect.poll(() => status(name, by)).toEqual({ size: 0, complete: false });
  });

  test('gives up its space to active uploads', async () => {
    const { client: by } = await testServer({ maxSize: 32 * MiB });
    for (const broken of [blob(12 * MiB), blob(12 * MiB), blob(12 * MiB)]) {
      expect(await write(messages(uploadName(broken), broken.data.subarray(1), { finish: false }), { by })).toBe(
        12 * MiB - 1,
      );
    }
    const whole = blob(15 * MiB);
    expect(await write(messages(uploadName(whole), whole.data), { by })).toBe(15 * MiB);
  });

  test('that was resumed outlives the silent call before it', async () => {
    const clock = new ManualClock();
    const { client: by } = await testServer({ clock });
    const stored = blob(MiB);
    const name = uploadName(stored);
    const [first, second, ...rest] = messages(name, stored.data);
    const reached = (size) => expect.poll(async () => (await status(name, by)).size).toBe(size);
    const countStallTimers = () => clock.timersBetween(10 * MINUTE, 10 * MINUTE);
    const timersBefore = countStallTimers();
    const silent = write(neverEnding([first]), { by }).catch((error) => error);
    await reached(64 * KiB);
    // The silent call must be waiting for its next message before time moves, or both calls would stall together.
    await expect.poll(countStallTimers).toBeGreaterThan(timersBefore);
    clock.advance(9 * MINUTE);
    async function* resumed() {
      yield { ...second, resourceName: name };
      await reached(128 * KiB);
      expect(await clock.advanceUntil(silent, 1000)).toEqual(failure(Code.DEADLINE_EXCEEDED));
      yield* rest;
    }
    expect(await write(resumed(), { by })).toBe(MiB);
  });

  test('whose client stalls is ended too', async () => {
    const clock = new ManualClock();
    const { client: by } = await testServer({ clock });
    const stored = blob(MiB);
    const call = write(neverEnding(messages(uploadName(stored), stored.data).slice(0, 2)), { by });
    await expect(clock.advanceUntil(call, MINUTE)).rejects.toEqual(failure(Code.DEADLINE_EXCEEDED, 'idle-transfer'));
  });
});

describe.each([1000, MiB])('Read of %i bytes', (size) => {
  const stored = blob(size);
  beforeAll(() => client.put(stored));

  test('honours an offset and a limit', async () => {
    expectBytes(
      await read(formatPath(stored), { offset: 10, limit: size / 2 }),
      stored.data.subarray(10, 10 + size / 2),
    );
    expectBytes(await read(formatPath(stored), { offset: 10, limit: 2 * size }), stored.data.subarray(10));
    expect(await read(formatPath(stored), { offset: size })).toHaveLength(0);
  });

  test('when compressed counts the offset in plain bytes, and takes no limit', async () => {
    expectBytes(decompress(await read(formatPath(stored, ZSTD), { offset: 500 }), size), stored.data.subarray(500));
    await expect(read(formatPath(stored, ZSTD), { limit: 5 })).rejects.toEqual(
      failure(Code.INVALID_ARGUMENT, 'read_limit'),
    );
  });

  test('outside the blob is OUT_OF_RANGE, and of another blob NOT_FOUND', async () => {
    for (const offset of [-1, size + 1]) {
      await expect(read(formatPath(stored), { offset })).rejects.toEqual(failure(Code.OUT_OF_RANGE, 'read_offset'));
    }
    await expect(read(formatPath(blob(size)))).rejects.toEqual(failure(Code.NOT_FOUND));
    await expect(read(formatPath(blob(size), ZSTD))).rejects.toEqual(failure(Code.NOT_FOUND));
  });
});
