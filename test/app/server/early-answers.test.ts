import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

/** This is larger than the kernel's socket buffers, so the client can finish sending it only if the server reads it. */
const BODY = Buffer.alloc(32 * MiB);
const CAS = `/cache/cas/${'0'.repeat(64)}`;

function sendRequestHead({ httpUrl }, target, headers) {
  const socket = connect(new URL(httpUrl).port, '127.0.0.1').on('error', () => {});
  thisTest.defer(() => socket.destroy());
  socket.write(`${target} HTTP/1.1\r\nhost: localhost\r\n${headers.join('\r\n')}\r\n\r\n`);
  return socket;
}

const write = (socket, data) => promisify(socket.write).call(socket, data);

describe('a client that sends all of its body before it reads', () => {
  test.each([
    ['a blob over blob-size', `PUT ${CAS}`, 413, 'blob-size'],
    ['a result over message-size', `PUT /cache/ac/${'0'.repeat(64)}`, 413, 'message-size'],
    ['a name that is no hash', 'PUT /cache/cas/zz', 400, 'zz'],
    ['an unknown path', 'PUT /nowhere', 404, '/nowhere'],
    ['a path with a bad escape', 'PUT /kv/%zz', 400, '%zz'],
    ['a probe', 'GET /healthz', 200, 'ok'],
  ])('receives the answer to %s, on a connection that closes after it', async (_, target, status, cause) => {
    const server = await testServer({ httpPort: 0, limit: { blobSize: MiB, messageSize: 8 * MiB } });
    const socket = sendRequestHead(server, target, ['connection: close', `content-length: ${BODY.length}`]);
    await write(socket, BODY);
    const [head, body] = (await text(socket)).split('\r\n\r\n');
    expect([head, body]).toEqual([expect.stringContaining(`HTTP/1.1 ${status}`), expect.stringContaining(cause)]);
  });

  test('can use a keep-alive connection again after a refusal', async () => {
    const socket = sendRequestHead(await testServer({ httpPort: 0, limit: { blobSize: MiB } }), 'PUT /kv/a', [
      'transfer-encoding: chunked',
    ]);
    await write(socket, `${BODY.length.toString(16)}\r\n`);
    await write(socket, BODY);
    await write(socket, '\r\n0\r\n\r\nGET /healthz HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n');
    expect((await text(socket)).match(/HTTP\/1.1 \d+/g)).toEqual(['HTTP/1.1 413', 'HTTP/1.1 200']);
  });
});

test('a refused body that never ends is cut off after idle-transfer', async () => {
  const server = await testServer({ httpPort: 0, limit: { blobSize: MiB, idleTransfer: 500 } });
  const socket = sendRequestHead(server, `PUT ${CAS}`, [`content-length: ${2 ** 50}`]);
  const endless = new Readable({
    read() {
      setTimeout(() => this.push(BODY.subarray(0, KiB)), 10);
    },
  });
  await expect(pipeline(endless, socket.resume())).rejects.toThrow(
    /EPIPE|ECONNRESET|Premature close|ended by the other/,
  );
});
