import { once } from 'node:events';
import { connect as connectHttp2, createServer as createHttp2Server } from 'node:http2';
import { connect, createServer } from 'node:net';
import { Duplex, PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { createServerRelay } from '../../../src/ci/runner/relay.ts';
import { Tickets } from '../../../src/ci/runner/tickets.ts';
import { PREFACE } from '../../../src/transport/http2/frames.ts';
import { rewriteHeaders } from '../../../src/transport/http2/header-rewriter.ts';
import { thisTest } from '../../support/scope.ts';

const KEY = 'x-buildbuddy-api-key';

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  thisTest.defer(() => void server.close());
  return server.address().port;
}

/** Answers with the headers of a request, and the length of its body. */
function startEchoServer() {
  const server = createHttp2Server({ settings: { headerTableSize: 65_536 } });
  return listen(
    server.on('stream', async (stream, headers) => {
      const { length } = await text(stream);
      stream.respond();
      stream.end(JSON.stringify({ ...headers, length }));
    }),
  );
}

async function openRelay() {
  return serveWorkspace(createServerRelay({ remote: `grpc://127.0.0.1:${await startEchoServer()}`, credentials: {} }));
}

async function serveWorkspace(relay) {
  const listener = createServer();
  const tickets = new Tickets();
  const serving = relay.serve(listener, tickets);
  thisTest.defer(() => serving[Symbol.dispose]());
  return { relay, tickets, port: await listen(listener) };
}

function openSession(socket) {
  const session = connectHttp2('http://relay', { createConnection: () => socket, paddingStrategy: 1 });
  thisTest.defer(() => session.destroy());
  return async (headers, body = '') =>
    JSON.parse(await text(session.request({ ':method': 'POST', ...headers }).end(body)));
}

test('the relay exchanges a ticket in each call of a connection, until its run ends', async () => {
  const { tickets, port } = await openRelay();
  const send = openSession(connect(port, '127.0.0.1'));
  const [first, second] = ['one', 'two'].map((credential) => tickets.issue(credential));
  expect(await send({ [KEY]: first.text }, 'x'.repeat(1e6))).toMatchObject({ [KEY]: 'one', length: 1e6 });
  expect(await send({ [KEY]: second.text })).toMatchObject({ [KEY]: 'two' });
  expect(await send({ [KEY]: 'own key' })).toMatchObject({ [KEY]: 'own key' });
  expect(await send({})).not.toHaveProperty(KEY);
  first[Symbol.dispose]();
  expect(await send({ [KEY]: first.text })).toMatchObject({ [KEY]: first.text });

  const inAddress = [
    [':authority', `${second.text}@relay:1985`],
    [KEY, 'for another service'],
  ];
  expect(tickets.exchange(inAddress)).toEqual([
    [':authority', 'relay:1985'],
    [KEY, 'two'],
  ]);
});

test("a ticket is not exchanged in another workspace's calls", async () => {
  const { relay, tickets } = await openRelay();
  const ticket = tickets.issue('trusted').text;
  const send = openSession(connect((await serveWorkspace(relay)).port, '127.0.0.1'));
  expect(await send({ [KEY]: ticket })).toMatchObject({ [KEY]: ticket });
});

test('headers that expand a thousandfold are decoded only as fast as they are sent on', async () => {
  // The first block adds a field of 3,967 bytes to HPACK's table, and each of the others names it ten times.
  const first = Buffer.from(`000f850104000000014001617f801e${'78'.repeat(3967)}`, 'hex');
  const others = Buffer.from(`00000a010400000003${'be'.repeat(10)}`.repeat(3000), 'hex');
  let decoded = 0;
  const rewritten = rewriteHeaders([Buffer.concat([PREFACE, first, others])], (headers) => {
    decoded++;
    return headers;
  });
  await rewritten.next();
  expect(decoded).toBe(3);
});

test('the relay closes a connection whose headers are malformed or too large, and serves the next', async () => {
  const { port } = await openRelay();
  for (const frame of ['000001010400000001ff', 'ffffff010400000001', '000000010c00000001']) {
    const socket = connect(port, '127.0.0.1').on('error', () => {});
    socket.resume().write(Buffer.concat([Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'), Buffer.from(frame, 'hex')]));
    await new Promise((resolve) => socket.once('close', resolve));
  }
  expect(await openSession(connect(port, '127.0.0.1'))({}, 'abc')).toMatchObject({ length: 3 });
});

test('headers are rewritten however their frames are cut, also if they take several frames', async () => {
  const server = connect(await startEchoServer(), '127.0.0.1').on('error', () => {});
  thisTest.defer(() => void server.destroy());
  const pieces = new PassThrough({ objectMode: true });
  const fromClient = new PassThrough().on('data', (data) => {
    for (let at = 0; at < data.length; at += 7) pieces.write(data.subarray(at, at + 7));
  });
  Readable.from(rewriteHeaders(pieces, (headers) => [...headers, ['added', 'yes']])).pipe(server);
  const send = openSession(Duplex.from({ readable: server, writable: fromClient }).on('error', () => {}));
  for (const large of ['small', '~'.repeat(40_000), 'small'])
    expect(await send({ large }, 'x'.repeat(20_000))).toMatchObject({ large, added: 'yes', length: 20_000 });
});

test("the relay knows the server by its own address, its site's host and its aliases", () => {
  const relay = createServerRelay({ remote: 'grpc://kiln:1985', credentials: {}, serverAliases: ['grpc://lb:80'] });
  expect(relay.listAddresses('https://ci.example/invocation/')).toEqual([
    'grpc://kiln:1985',
    'grpc://ci.example:1985',
    ...['grpcs://ci.example:443', 'ci.example:443', 'grpcs://ci.example', 'ci.example'],
    'grpc://lb:80',
  ]);
});
