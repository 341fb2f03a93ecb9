import { Duplex } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Http2Connection } from '../../../src/transport/http2/connection.ts';
import { FrameReader } from '../../../src/transport/http2/frame-reader.ts';
import { ConnectionError, FrameFlag, FrameType, Http2ErrorCode } from '../../../src/transport/http2/frames.ts';
import { ManualClock } from '../../support/clock.ts';
import { cut, cuts, damagedBytes, times } from '../../system/fuzz/damage.ts';
import {
  application,
  continued,
  data,
  frame,
  GREETING,
  initialWindow,
  open,
  repeat,
  request,
  requestBlock,
  reset,
  windowUpdate,
} from './peer.ts';

const bytes = fc.uint8Array({ maxLength: 40 }).map(Buffer.from);
const id = fc.constantFrom(1, 3, 5);
const padded = (payload, length) => Buffer.concat([Buffer.of(length), payload, Buffer.alloc(length)]);

/** Each sample is some encoded frames, and the event that the reader must report for them. */
const sample = fc.oneof(
  fc
    .tuple(id, bytes)
    .map(([on, body]) => [data(on, body, FrameFlag.END_STREAM), ['data', on, true, body, body.length]]),
  fc
    .tuple(id, bytes, fc.nat(255))
    .map(([on, body, padding]) => [
      data(on, padded(body, padding), FrameFlag.PADDED),
      ['data', on, false, body, body.length + padding + 1],
    ]),
  fc
    .tuple(id, bytes, fc.nat(255))
    .map(([on, block, padding]) => [
      frame(
        FrameType.HEADERS,
        FrameFlag.END_HEADERS | FrameFlag.PADDED | FrameFlag.PRIORITY,
        on,
        padded(Buffer.concat([Buffer.alloc(5), block]), padding),
      ),
      ['headers', on, false, block],
    ]),
  fc
    .tuple(id, fc.integer({ min: 1, max: 20 }))
    .map(([on, size]) => [
      Buffer.concat(continued(on, requestBlock('/echo'), size)),
      ['headers', on, true, requestBlock('/echo')],
    ]),
  id.map((on) => [reset(on), ['reset', on]]),
  fc.tuple(id, fc.nat()).map(([on, increment]) => [windowUpdate(on, increment), ['window', on, increment]]),
  fc.constant([frame(FrameType.PING, 0, 0, Buffer.from('12345678')), ['ping', Buffer.from('12345678'), false]]),
  fc
    .tuple(fc.integer({ min: 10, max: 255 }), bytes)
    .map(([type, payload]) => [frame(type, 0xff, 1, payload), ['ignored']]),
);
const samples = fc.array(sample, { maxLength: 8 });
const joinSamples = (each) => Buffer.concat([GREETING, ...each.map(([frames]) => frames)]);

function readEvents(chunks) {
  const events = [];
  const copy = ({ streamId, endsStream, bytes, start, end }) => [
    streamId,
    endsStream,
    Buffer.from(bytes.subarray(start, end)),
  ];
  const reader = new FrameReader({
    onData: (payload, length) => events.push(['data', ...copy(payload), length]),
    onHeaders: (payload) => events.push(['headers', ...copy(payload)]),
    onReset: (on) => events.push(['reset', on]),
    onSettings: () => events.push(['settings']),
    onPing: (payload, isAck) => events.push(['ping', Buffer.from(payload), isAck]),
    onWindowUpdate: (on, increment) => events.push(['window', on, increment]),
    onIgnored: () => events.push(['ignored']),
  });
  try {
    for (const chunk of chunks) expect(reader.read(chunk)).toBe(chunk.length);
  } catch (error) {
    if (!(error instanceof ConnectionError)) throw error;
    events.push(['error', error.code]);
  }
  return events;
}

test('frames come out as they went in, wherever the bytes are cut', () => {
  const property = fc.property(samples, cuts, (sent, positions) => {
    expect(readEvents(cut(joinSamples(sent), positions))).toEqual([['settings'], ...sent.map(([, event]) => event)]);
  });
  fc.assert(property, times(3));
});

test('damaged frames have the same outcome whether they are read whole or a byte at a time', () => {
  const property = fc.property(damagedBytes(samples.map(joinSamples)), (stream) => {
    expect(readEvents([...stream].map((byte) => Buffer.of(byte)))).toEqual(readEvents([stream]));
  });
  fc.assert(property, times(2));
});

/** A connection on a socket in memory, whose peer takes what is written only if `isReading`. */
function connectInMemory(onRequest, { isReading = true } = {}) {
  const peer = { writes: [], violations: [], takeWrite: undefined };
  peer.socket = new Duplex({
    read() {},
    write(chunk, _, done) {
      peer.writes.push(Buffer.from(chunk));
      if (isReading) done();
      else peer.takeWrite = done;
    },
  });
  const listener = { onRequest, onViolation: (violation) => peer.violations.push(violation), onClose() {} };
  peer.connection = new Http2Connection(peer.socket, listener, new ManualClock());
  return peer;
}

test('no sequence of frames makes the server fail, and each stream is closed exactly once', async () => {
  const step = fc.oneof(
    fc.tuple(id, bytes, fc.nat(1)).map((args) => data(...args)),
    id.map(reset),
    fc.tuple(fc.constantFrom(0, 1, 3, 5), fc.nat()).map((args) => windowUpdate(...args)),
    fc.constantFrom(0, 1, 2 ** 31 - 1).map(initialWindow),
    fc.constantFrom(request(7, '/bytes/9'), open(9, '/echo', [['content-length', '3']]), data(9, 'abc', 1)),
    id.map((on) => frame(FrameType.HEADERS, FrameFlag.END_HEADERS | FrameFlag.END_STREAM, on)),
  );
  const start = [open(1, '/echo'), open(3, '/bytes/99999'), open(5, '/hold')];
  const traffic = damagedBytes(fc.array(step, { maxLength: 12 }).map((steps) => Buffer.concat(steps)));
  const property = fc.asyncProperty(traffic, cuts, async (stream, positions) => {
    const closeCounts = [];
    const { socket, connection, violations } = connectInMemory((each, headers) => {
      const index = closeCounts.push(0) - 1;
      application(each, headers);
      each.listener = { onData() {}, onEnd() {}, onDrain() {}, ...each.listener, onClose: () => closeCounts[index]++ };
    });
    for (const chunk of [Buffer.concat([GREETING, ...start]), ...cut(stream, positions)]) {
      socket.push(chunk);
      await setImmediate();
    }
    connection.destroy();
    expect(violations.filter(({ code }) => code === Http2ErrorCode.INTERNAL_ERROR)).toEqual([]);
    expect([closeCounts.length >= 3, new Set(closeCounts)]).toEqual([true, new Set([1])]);
  });
  await fc.assert(property, times(5));
});

test("a turn's responses leave in one write", async () => {
  const { socket, writes } = connectInMemory(application);
  socket.push(Buffer.concat([GREETING, repeat(100, (index) => request(2 * index + 1, '/bytes/4'))]));
  await expect.poll(() => Buffer.concat(writes).toString('latin1').match(/kiln/g)?.length).toBe(100);
  expect(writes).toHaveLength(1);
});

test('a burst of requests is spread over turns of the event loop', async () => {
  let count = 0;
  const { socket } = connectInMemory(() => count++);
  socket.push(Buffer.concat([GREETING, repeat(5000, (index) => request(2 * index + 1, '/hold'))]));
  while (count < 5000) {
    const before = count;
    await setImmediate();
    expect(count - before).toBeLessThan(1000);
  }
});

test('the server stops reading from a client that does not read, and resumes when it does', async () => {
  let count = 0;
  const onRequest = (stream, headers) => {
    count++;
    application(stream, headers);
  };
  const peer = connectInMemory(onRequest, { isReading: false });
  peer.socket.push(Buffer.concat([GREETING, repeat(20_000, (index) => request(2 * index + 1, '/bytes/0'))]));
  for (let turn = 0; turn < 200; turn++) await setImmediate();
  expect([peer.writes.length, count < 6000]).toEqual([1, true]);
  while (count < 20_000) {
    const { takeWrite } = peer;
    peer.takeWrite = undefined;
    takeWrite?.();
    await setImmediate();
  }
});
