import { describe, expect, test } from 'vitest';
import { KiB, MINUTE, SECOND } from '../../../src/lib/units.ts';
import { FrameFlag, FrameType, Http2ErrorCode } from '../../../src/transport/http2/frames.ts';
import { MAX_STREAMS } from '../../../src/transport/http2/limits.ts';
import {
  continued,
  data,
  frame,
  initialWindow,
  open,
  repeat,
  request,
  requestBlock,
  reset,
  transportServer,
  windowUpdate,
} from './peer.ts';

const PING = frame(FrameType.PING, 0, 0, Buffer.alloc(8));
const UNFINISHED_HEADERS = frame(FrameType.HEADERS, 0, 3, requestBlock('/hold'));
const many = (one, count = 20_000) => repeat(count, () => one);

test.each([
  ['pings', many(PING), 'PING'],
  ['settings', many(frame(FrameType.SETTINGS, 0, 0)), 'SETTINGS'],
  [
    'settings that each change many streams',
    Buffer.concat([repeat(5000, (index) => open(2 * index + 3, '/hold')), repeat(500, initialWindow)]),
    'SETTINGS',
  ],
  ['window updates', many(windowUpdate(0, 1)), 'WINDOW_UPDATE'],
  ['empty DATA', many(data(1, '')), 'empty or tiny'],
  ['tiny DATA', many(data(1, 'a')), 'empty or tiny'],
  ['padding', many(data(1, Buffer.alloc(101, 100), FrameFlag.PADDED)), 'empty or tiny'],
  ['priorities', many(frame(FrameType.PRIORITY, 0, 1, Buffer.alloc(5))), 'ignored frames'],
  ['unknown frames', many(frame(99, 0, 0)), 'ignored frames'],
  [
    'empty CONTINUATION',
    Buffer.concat([UNFINISHED_HEADERS, many(frame(FrameType.CONTINUATION, 0, 3))]),
    'header block',
  ],
  [
    'full CONTINUATION',
    Buffer.concat([UNFINISHED_HEADERS, many(frame(FrameType.CONTINUATION, 0, 3, Buffer.alloc(16 * KiB)), 20)]),
    'header block',
  ],
])('a flood of %s ends its connection and no other, and is logged once', async (_, flood, cause) => {
  const server = await transportServer();
  const bystander = server.connect().send(open(1, '/echo'));
  for (const peer of [server.connect(), server.connect()]) {
    const goaway = await peer.send(open(1, '/hold'), flood).goaway();
    expect(goaway).toMatchObject({ code: Http2ErrorCode.ENHANCE_YOUR_CALM, text: expect.stringContaining(cause) });
    expect(peer.frames.length).toBeLessThan(10_010);
    await server.clock.advanceUntil(peer.closed, SECOND);
  }
  expect(server.logged).toEqual([expect.stringContaining(cause)]);
  expect(String(await bystander.send(data(1, 'alive', FrameFlag.END_STREAM)).body(1))).toBe('alive');
});

test('pings are not a flood when they are spread over time, or go with data', async () => {
  const server = await transportServer();
  const peer = server.connect().send(open(1, '/hold'));
  for (let round = 0; round < 3; round++) {
    await peer.send(many(PING, 8000)).settle();
    server.clock.advance(10 * SECOND);
  }
  await peer.send(many(Buffer.concat([data(1, 'a message'), PING]))).settle();
  expect(server.logged).toEqual([]);
});

describe('resets', () => {
  const openAndReset = (first, count) =>
    repeat(count, (index) => Buffer.concat([open(first + 2 * index, '/hold'), reset(first + 2 * index)]));

  test('at 4,000 a second are never throttled', async () => {
    const server = await transportServer();
    const peer = server.connect();
    for (let second = 0; second < 15; second++) {
      await peer.send(openAndReset(1 + second * 8000, 4000)).settle();
      server.clock.advance(SECOND);
    }
    expect([server.requests.length, server.logged]).toEqual([60_000, []]);
  });

  test.each([
    ['by the client', openAndReset(3, 50_000)],
    ['for malformed requests', repeat(50_000, (index) => open(3 + 2 * index, ''))],
  ])('in a flood %s slow the connection, and its other streams survive', async (_, flood) => {
    const server = await transportServer();
    const peer = server.connect().send(open(1, '/echo'), flood, data(1, 'alive', FrameFlag.END_STREAM));
    await expect.poll(() => server.logged).toContainEqual(expect.stringContaining('slowed'));
    // While another connection is served from start to end, nothing more is read from this one.
    await server
      .connect()
      .send(request(1, `/bytes/${60 * KiB}`))
      .body(1);
    expect(server.sockets[0].isPaused()).toBe(true);
    expect(server.requests.length + peer.ofType(FrameType.RST_STREAM).length).toBeLessThan(MAX_STREAMS + 1000);

    server.clock.advance(MINUTE);
    expect(String(await peer.body(1))).toBe('alive');
    expect(server.logged.length).toBeLessThanOrEqual(2);
  });
});

describe('one stream is refused, and the others go on,', () => {
  async function expectAlive(server, peer, cause) {
    expect(String(await peer.send(data(1, 'alive', FrameFlag.END_STREAM)).body(1))).toBe('alive');
    expect(server.logged).toEqual([expect.stringContaining(cause)]);
  }

  test.each([
    ['are too large', requestBlock('/echo', [['x-large', 'a'.repeat(100 * KiB)]])],
    [
      'expand to 100 MB from the table',
      Buffer.concat([
        requestBlock('/echo'),
        Buffer.of(0x40, 1, 0x61, 0x7f, 0xe9, 0x06),
        Buffer.alloc(1000, 'a'),
        Buffer.alloc(100_000, 0xbe),
      ]),
    ],
  ])('when its headers %s', async (_, block) => {
    const server = await transportServer();
    const addsField = Buffer.from('\x40\x01x\x04kept', 'latin1');
    const peer = server.connect().send(open(1, '/echo'), ...continued(3, Buffer.concat([block, addsField])));
    expect(await peer.headers(3)).toEqual({ ':status': '431' });
    await peer.send(...continued(5, Buffer.concat([requestBlock('/bytes/0'), Buffer.of(0xbe)]))).body(5);
    expect(server.requests.at(-1).headers.get('x')).toBe('kept');
    await expectAlive(server, peer, 'headers are over');
  });

  test.each([
    ['Upper', 'a'],
    ['x-split', 'a\r\nb: c'],
    ['x-nul', 'a\0'],
    ['connection', 'close'],
    [':late', 'a'],
  ])('when it has the header %j: %j, and its frames in flight are ignored', async (name, value) => {
    const server = await transportServer();
    const peer = server.connect().send(open(1, '/echo'), open(3, '/echo', [[name, value]]), data(3, 'its body'));
    expect(await peer.resetCode(3)).toBe(Http2ErrorCode.PROTOCOL_ERROR);
    await expectAlive(server, peer, name);
    expect(peer.ofType(FrameType.RST_STREAM)).toHaveLength(1);
  });

  test('when a flood of requests has opened as many as are allowed', async () => {
    const server = await transportServer();
    const peer = server.connect().send(
      open(1, '/echo'),
      repeat(MAX_STREAMS + 99, (index) => open(3 + 2 * index, '/hold')),
    );
    expect(await peer.resetCode(2 * MAX_STREAMS + 1)).toBe(Http2ErrorCode.REFUSED_STREAM);
    await expectAlive(server, peer, 'streams open');
    expect(server.requests).toHaveLength(MAX_STREAMS);
  });
});
