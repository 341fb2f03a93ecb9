import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { connect } from 'node:http2';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { readServerTls } from '../../../src/lib/net/tls.ts';
import { KiB, MiB, SECOND } from '../../../src/lib/units.ts';
import { FrameFlag, FrameType, Http2ErrorCode, MAX_STREAM_ID } from '../../../src/transport/http2/frames.ts';
import * as limits from '../../../src/transport/http2/limits.ts';
import { authority } from '../../support/certificates.ts';
import { NEVER } from '../../support/clock.ts';
import { thisTest } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';
import {
  data,
  frame,
  GREETING,
  initialWindow,
  OK,
  open,
  repeat,
  request,
  reset,
  transportServer,
  windowUpdate,
} from './peer.ts';

const FULL_FRAME = Buffer.alloc(16 * KiB);
const wholeWindow = (id) => repeat(limits.STREAM_WINDOW / FULL_FRAME.length, () => data(id, FULL_FRAME));
const WIDE_OPEN = Buffer.concat([GREETING, initialWindow(2 ** 30), windowUpdate(0, 2 ** 30)]);

async function echo(url, body, options) {
  const session = connect(url, options);
  thisTest.defer(() => session.destroy());
  const echoed = await buffer(session.request({ ':method': 'POST', ':path': '/echo' }).end(body));
  return { isWhole: echoed.equals(body), protocol: session.alpnProtocol };
}

describe('flow control', () => {
  test("a response follows a stream's tiny window, also when a setting makes it negative", async () => {
    const peer = (await transportServer()).connect();
    const sentAfter = async (...frames) => {
      await peer.send(...frames).settle();
      return peer.received(1).length;
    };
    expect(await sentAfter(initialWindow(0), request(1, '/bytes/12'))).toBe(0);
    expect(await sentAfter(initialWindow(3))).toBe(3);
    expect(await sentAfter(windowUpdate(1, 1))).toBe(4);
    expect(await sentAfter(initialWindow(0), windowUpdate(1, 3))).toBe(4);
    expect(await sentAfter(windowUpdate(1, 2))).toBe(6);
    expect(String(await peer.send(windowUpdate(1, 6)).body(1))).toBe('kilnkilnkiln');
  });

  test("responses share the connection's window, and one without a body needs none", async () => {
    const peer = (await transportServer()).connect();
    await peer.send(request(1, '/bytes/50000'), request(3, '/bytes/50000')).settle();
    expect(await peer.send(request(5, '/bytes/0')).body(5)).toHaveLength(0);
    expect(peer.received(1).length + peer.received(3).length).toBe(65_535);
    peer.send(windowUpdate(0, 100_000 - 65_535));
    expect([(await peer.body(1)).length, (await peer.body(3)).length]).toEqual([50_000, 50_000]);
  });

  test.each([
    [7, 20 * KiB],
    [MiB, limits.CONNECTION_WINDOW + MiB],
  ])("Node's client, with a window of %i, gets %i bytes echoed", async (initialWindowSize, size) => {
    const { port } = await transportServer();
    const options = { settings: { initialWindowSize }, maxSessionMemory: 1000 };
    expect((await echo(`http://127.0.0.1:${port}`, randomBytes(size), options)).isWhole).toBe(true);
  });

  test('an upload gets more window only as it is read, and one that overruns it is reset alone', async () => {
    const server = await transportServer();
    const peer = server.connect();
    await peer.send(open(1, '/hold'), open(3, '/hold')).settle();
    for (const { stream } of server.requests) stream.listener = { onData() {}, onClose() {} };
    const granted = (id) =>
      peer.ofType(FrameType.WINDOW_UPDATE).flatMap((each) => (each.id === id ? [each.payload.readUInt32BE()] : []));
    await peer.send(wholeWindow(1), wholeWindow(3)).settle();
    expect([granted(1), granted(3)]).toEqual([[], []]);

    server.requests[0].stream.consume(MiB);
    await peer.send(data(1, FULL_FRAME), data(3, FULL_FRAME)).settle();
    expect([granted(1), await peer.resetCode(3)]).toEqual([[MiB], Http2ErrorCode.FLOW_CONTROL_ERROR]);
    expect(peer.ofType(FrameType.RST_STREAM)).toHaveLength(1);
  });

  test('uploads that were cancelled unread give their share of the window back', async () => {
    const onRequest = (stream) => Object.assign(stream, { listener: { onData() {}, onClose() {} } });
    const peer = (await transportServer({ onRequest })).connect();
    for (let id = 1; id < 40; id += 2) await peer.send(open(id, '/'), wholeWindow(id), reset(id)).settle();
    expect(peer.ofType(FrameType.GOAWAY)).toEqual([]);
  });
});

describe('fairness', () => {
  test('a small response goes ahead of downloads that are waiting', async () => {
    const peer = (await transportServer()).connect(Buffer.concat([GREETING, initialWindow(2 ** 30)]));
    await peer.send(repeat(20, (index) => request(2 * index + 1, `/bytes/${MiB}`))).settle();
    const before = peer.ofType(FrameType.DATA).length;
    await peer.send(request(43, '/bytes/100'), windowUpdate(0, 2 ** 30)).body(1);
    // The request and the update are in one packet, so the server reads both before it sends anything.
    expect(peer.ofType(FrameType.DATA)[before]).toMatchObject({ id: 43, endsStream: true });
  });

  test('downloads take turns, a frame at a time', async () => {
    const peer = (await transportServer()).connect(WIDE_OPEN);
    await peer.send(repeat(3, (index) => request(2 * index + 1, `/bytes/${MiB}`))).body(5);
    expect(peer.ofType(FrameType.DATA).map(({ id }) => id)).toEqual(Array(64).fill([1, 3, 5]).flat());
  });
});

describe('a drain', () => {
  test('serves a request that crossed its first GOAWAY, refuses one after its second, and waits for the rest', async () => {
    const server = await transportServer();
    const peer = server.connect();
    await peer.send(request(1, '/hold')).settle();
    const closing = server.server.close(NEVER);
    expect(await peer.goaway()).toMatchObject({ lastId: MAX_STREAM_ID, code: Http2ErrorCode.NO_ERROR });
    await peer.send(request(3, '/bytes/4')).answerPing();
    expect(await peer.goaway(1)).toMatchObject({ lastId: 3, code: Http2ErrorCode.NO_ERROR });
    expect(await peer.send(open(5, '/echo'), data(5, 'late')).resetCode(5)).toBe(Http2ErrorCode.REFUSED_STREAM);
    expect(String(await peer.body(3))).toBe('kiln');

    server.requests[0].stream.end(OK);
    expect(await peer.headers(1)).toEqual({ ':status': '200' });
    await Promise.all([closing, peer.closed]);
    expect(server.logged).toEqual([]);
  });

  test('does not wait for a client that ignores its ping, or for a request that has had its response', async () => {
    const server = await transportServer();
    const peer = server.connect();
    await peer.send(open(1, '/bytes/4')).body(1);
    const closing = server.server.close(NEVER);
    server.clock.advance(2 * SECOND);
    expect((await peer.goaway(1)).lastId).toBe(1);
    await closing;
  });

  test('closes streams that outlast the grace period', async () => {
    const server = await transportServer();
    const peer = server.connect();
    await peer.send(request(1, '/hold')).settle();
    let isClosed = false;
    server.requests[0].stream.listener = { onClose: () => (isClosed = true) };
    await server.clock.advanceUntil(server.server.close(10 * SECOND), SECOND);
    await peer.closed;
    expect(isClosed).toBe(true);
  });
});

describe('a client that goes quiet', () => {
  test('is dropped if it does not finish its preface', async () => {
    const server = await transportServer();
    const peer = server.connect(GREETING.subarray(0, 26));
    await peer.until(({ type }) => type === FrameType.SETTINGS);
    server.clock.advance(limits.HANDSHAKE_TIMEOUT);
    expect((await peer.goaway()).text).toContain('no HTTP/2 preface');
    await peer.closed;
  });

  test('is kept while it answers pings, loses the streams that it abandoned, and is dropped when it does not answer', async () => {
    const { clock, connect } = await transportServer();
    const peer = connect();
    await peer.send(initialWindow(0), request(1, '/hold'), open(3, '/bytes/0'), request(5, '/bytes/9')).settle();
    clock.advance(limits.HANDSHAKE_TIMEOUT);
    for (let round = 0; round < limits.LINGER_INTERVALS; round++) {
      expect(peer.ofType(FrameType.RST_STREAM)).toEqual([]);
      clock.advance(limits.PING_INTERVAL);
      await peer.answerPing();
      await peer.settle();
    }
    const resets = peer.ofType(FrameType.RST_STREAM).map(({ id, payload }) => [id, payload.readUInt32BE()]);
    expect(resets).toEqual([
      [3, Http2ErrorCode.NO_ERROR],
      [5, Http2ErrorCode.CANCEL],
    ]);
    clock.advance(limits.PING_INTERVAL);
    clock.advance(limits.PING_TIMEOUT);
    await peer.closed;
  });
});

test('a request may end with trailers', async () => {
  const peer = (await transportServer()).connect();
  const trailers = frame(
    FrameType.HEADERS,
    FrameFlag.END_HEADERS | FrameFlag.END_STREAM,
    1,
    Buffer.from('\0\x01a\x01b'),
  );
  expect(String(await peer.send(open(1, '/echo'), data(1, 'hello'), trailers).body(1))).toBe('hello');
});

describeWith(['openssl'], 'TLS', () => {
  test('agrees on h2, and carries a large transfer', async () => {
    const { cert, issue } = authority();
    const { port } = await transportServer({ tls: readServerTls(issue('localhost')) });
    const echoed = await echo(`https://127.0.0.1:${port}`, randomBytes(9 * MiB), {
      ca: readFileSync(cert),
      maxSessionMemory: 100,
    });
    expect(echoed).toEqual({ isWhole: true, protocol: 'h2' });
  });

  test('drops a handshake that is never finished, even if its bytes keep arriving', async () => {
    const server = await transportServer({
      tls: readServerTls(authority().issue('localhost')),
      tlsHandshakeTimeoutMs: 300,
    });
    // This starts a handshake record of 16 KiB, which at this rate would take longer than a test may.
    const peer = server.connect(Buffer.of(22, 3, 1, 0x40, 0));
    const dripping = setInterval(() => peer.send(Buffer.of(1)), 50);
    thisTest.defer(() => clearInterval(dripping));
    await peer.closed;
    expect(server.sockets).toEqual([]);
  });
});
