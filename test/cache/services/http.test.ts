import { once } from 'node:events';
import { connect } from 'node:net';
import { fromBinary } from '@bufbuild/protobuf';
import { describe, expect, test } from 'vitest';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { SHA1 } from '../../../src/protocol/digest-function.ts';
import { ActionResultSchema, TreeSchema } from '../../../src/protocol/proto/reapi.ts';
import { blob, expectBytes } from '../../support/blobs.ts';
import { message, tree } from '../../support/client.ts';
import { request } from '../../support/http.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const cacheOver = (storage) =>
  configWith(`${casOver(storage)}, !action-cache {storage: *served, max-cached-refs: 100}`, '*');

async function setUp(options) {
  const server = await testServer({ httpPort: 0, ...options });
  const send = (method) => (path, body) => request(server.httpUrl + path, { method, body });
  const [get, head, put, remove] = ['GET', 'HEAD', 'PUT', 'DELETE'].map(send);
  return { ...server, get, head, put, remove };
}

const cas = ({ digest }) => `/cache/cas/${digest.hash}`;
const ac = ({ digest }, instance = '') => `/cache/${instance}ac/${digest.hash}`;
const encodeResult = (fields) => message(ActionResultSchema, fields).data;
const answer = (status, text = '') => expect.objectContaining({ status, text: expect.stringContaining(text) });

describe.each([
  ['the embedded store, which finds a blob by its hash', () => ({})],
  ['a store that needs the size too', () => ({ config: cacheOver(`!disk-storage {path: ${tempDir()}}`) })],
])('over %s', (_, options) => {
  test.each([100, 3 * MiB])('a blob of %i bytes is uploaded whole or chunked, and downloaded', async (size) => {
    const { get, head, put, client } = await setUp(options());
    const whole = blob(size);
    const chunked = blob(size, SHA1);
    expect([(await get(cas(whole))).status, (await head(cas(whole))).status]).toEqual([404, 404]);
    expect(await put(cas(whole), whole.data)).toEqual(answer(200));
    expect(await put(cas(chunked), [chunked.data.subarray(0, 7), chunked.data.subarray(7)])).toEqual(answer(200));
    for (const stored of [whole, chunked]) {
      expectBytes((await get(cas(stored))).bytes, stored.data);
      expect((await head(cas(stored))).headers['content-length']).toBe(String(size));
      expect(await client.has(stored)).toBe(true);
    }
    expect(await put(cas(whole), whole.data)).toEqual(answer(200));
  });

  test('the empty blob is present, and a body that does not match its hash is never stored', async () => {
    const { get, put } = await setUp(options());
    expect(await get(cas(blob('')))).toMatchObject({ status: 200, text: '' });
    const claimed = blob(100);
    for (const body of [blob(100).data, [blob(100).data], claimed.data.subarray(1), '']) {
      expect((await put(cas(claimed), body)).status).toBe(400);
    }
    expect((await get(cas(claimed))).status).toBe(404);
  });

  test('a result is shared with gRPC both ways, and kept apart by instance', async () => {
    const { get, put, client } = await setUp(options());
    const viaHttp = blob(50);
    const viaGrpc = blob(50);
    const output = blob(10);
    const fields = { outputFiles: [{ path: 'out', digest: output.wire }] };
    await client.put(output);
    for (const action of [viaHttp, viaGrpc]) await put(cas(action), action.data);
    expect(await put(ac(viaHttp), encodeResult(fields))).toEqual(answer(200));
    expect((await client.cached(viaHttp)).outputFiles[0].digest).toEqual(output.wire);
    await client.cache(viaGrpc, fields);
    expect(fromBinary(ActionResultSchema, (await get(ac(viaGrpc))).bytes).outputFiles[0].path).toBe('out');
    expectBytes((await get(cas(output))).bytes, output.data);
    expect((await get(ac(viaHttp, 'projects/p/instances/x/'))).status).toBe(404);
  });

  test('a result is a miss until it has its stdout, and every file inside its trees', async () => {
    const { get, put } = await setUp(options());
    const action = blob(50);
    const stdout = blob(10);
    const inside = blob('inside');
    const folder = message(TreeSchema, { root: tree({ file: 'inside' }).directory });
    await put(
      ac(action),
      encodeResult({ stdoutDigest: stdout.wire, outputDirectories: [{ path: 'd', treeDigest: folder.wire }] }),
    );
    for (const missing of [stdout, folder, inside]) {
      expect((await get(ac(action))).status).toBe(404);
      await put(cas(missing), missing.data);
    }
    expect((await get(ac(action))).status).toBe(200);
  });

  test('/kv/ keeps any bytes under any key, until they are replaced or deleted', async () => {
    const { get, head, put, remove } = await setUp(options());
    const key = '/kv/team/ac/a%20b';
    const large = blob(3 * MiB).data;
    expect((await get(key)).status).toBe(404);
    await put(key, large);
    expectBytes((await get(key)).bytes, large);
    await put(key, ['<script>', '</script>']);
    expect(await get(key)).toMatchObject({
      text: '<script></script>',
      headers: { 'content-type': 'application/octet-stream', 'x-content-type-options': 'nosniff' },
    });
    await put(`${key}2`, '');
    await remove(key);
    expect([(await head(key)).status, (await head(`${key}2`)).status]).toEqual([404, 200]);
  });
});

test('a failed action is not cached over HTTP either', async () => {
  const { get, put } = await setUp();
  const action = blob(50);
  await put(ac(action), encodeResult({ exitCode: 1 }));
  expect((await get(ac(action))).status).toBe(404);
});

test('what is not a result or not a path of the cache is refused, with a pointer to /kv/', async () => {
  const { put, get } = await setUp();
  for (const body of ['plain text', blob(200).data.fill(0xff)])
    expect(await put(ac(blob(1)), body)).toEqual(answer(400, '/kv/'));
  expect(await put('/cache/ab/cdef', 'x')).toEqual(answer(400, '/kv/'));
  expect(await get('/cache/cas/xyz')).toEqual(answer(400, 'path'));
  expect(await get('/kv/')).toEqual(answer(400, 'key'));
});

test('a query or a range, which would store a value under the wrong key or in part, is refused', async () => {
  const { put, httpUrl } = await setUp();
  expect(await put('/kv/a?version=2', 'x')).toEqual(answer(400, 'query'));
  const options = { method: 'PUT', body: 'x', headers: { 'content-range': 'bytes 0-0/9' } };
  expect(await request(`${httpUrl}/kv/a`, options)).toEqual(answer(400, 'content-range'));
});

test('a body over blob-size is 413 and one over spooled-bytes is refused too, and the server goes on', async () => {
  const { put } = await setUp({ limit: { blobSize: 6 * MiB, spooledBytes: 2 * MiB } });
  const huge = blob(7 * MiB);
  expect(await put(cas(huge), huge.data)).toEqual(answer(413, 'blob-size'));
  expect(await put('/kv/a', huge.data)).toEqual(answer(413, 'blob-size'));
  expect((await put('/kv/a', blob(5 * MiB).data)).text).toContain('spooled-bytes');
  expect(await put('/kv/a', blob(1500 * KiB).data)).toEqual(answer(200));
});

test('an interrupted upload leaves nothing', async () => {
  const { httpUrl, head, put } = await setUp();
  const cut = blob(MiB);
  for (const path of [cas(cut), '/kv/cut']) {
    const socket = connect(new URL(httpUrl).port, '127.0.0.1');
    socket.write(`PUT ${path} HTTP/1.1\r\nhost: localhost\r\ncontent-length: ${MiB}\r\n\r\n`);
    await once(socket.end(cut.data.subarray(0, 1000)).resume(), 'close');
    expect((await head(path)).status).toBe(404);
  }
  expect(await put(cas(cut), cut.data)).toEqual(answer(200));
});

test('a page from another site cannot write', async () => {
  const { httpUrl } = await setUp();
  const options = { method: 'PUT', body: 'x', headers: { origin: 'https://elsewhere.example' } };
  expect(await request(`${httpUrl}/kv/a`, options)).toEqual(answer(403, 'elsewhere.example'));
});
