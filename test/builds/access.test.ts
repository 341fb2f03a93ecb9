import { expect, test } from 'vitest';
import { Code } from '../../src/lib/errors.ts';
import { DAY } from '../../src/lib/units.ts';
import { Access } from '../../src/protocol/proto/access.ts';
import { QueryBuildEvents } from '../../src/protocol/proto/build-events.ts';
import { blob, failure } from '../support/blobs.ts';
import { finished, printed, publish } from '../support/build-events.ts';
import { apiRequest, buildOf, digestText } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { request } from '../support/http.ts';
import { guardedServer } from '../support/keys.ts';
import { serverWithClosedInstance, testServer } from '../support/server.ts';

test('a build is hidden from a caller who may not read an instance that it used', async () => {
  const server = await serverWithClosedInstance();
  const as = (actor) => ({ headers: { 'x-request-actor': actor } });
  await buildOf(server, { '//:a': {} }, { id: 'public', instance: 'open', ...as('robot') });
  const { actions } = await buildOf(server, { '//:a': {} }, { id: 'private', instance: 'closed', ...as('robot') });

  const get = (actor, path) => request(`${server.httpUrl}/api${path}`, as(actor));
  const inClosed = `?instance=closed&digest=${digestText(actions[0])}`;
  const paths = ['', '/log', '/targets', '/requests', '/timeline', '/explain'].map((part) => `/builds/private${part}`);
  paths.push('/builds/public/explain?against=private', `/action${inClosed}`, `/blob${inClosed}`);
  const statuses = (actor) => Promise.all(paths.map(async (path) => (await get(actor, path)).status));
  expect(await statuses('robot')).toEqual(paths.map(() => 200));
  expect(await statuses('other')).toEqual([404, 404, 404, 404, 404, 404, 404, 403, 403]);
  expect(JSON.parse((await get('other', '/builds')).text).rows).toMatchObject([{ id: 'public' }]);
  const { streams } = await server.connect(as('other')).call(QueryBuildEvents.method.queryEventStreams, {});
  expect(streams).toMatchObject([{ streamId: { invocationId: 'public' } }]);

  for (const instance of ['open', 'closed'])
    await buildOf(server, { '//:a': {} }, { id: `prefixed-${instance}`, instance, ...as('robot') });
  expect((await get('robot', '/builds/prefixed')).text).toContain('"prefixed-closed", "prefixed-open"');
  expect(JSON.parse((await get('other', '/builds/prefixed')).text).id).toBe('prefixed-open');
  expect((await get('other', '/builds/prefixed-c')).status).toBe(404);
});

test("one caller cannot add events to another's build", async () => {
  const server = await guardedServer();
  await publish(server, 'b', [finished(1)], { key: server.keys.write });
  await expect(publish(server, 'b', [finished(0)], { key: server.keys.read, buildId: 'other' })).rejects.toEqual(
    failure(Code.PERMISSION_DENIED, 'another caller'),
  );
});

test('a cookie authenticates only API requests, until it expires or the key is revoked', async () => {
  const clock = new ManualClock();
  const server = await guardedServer({ clock });
  const signIn = async (key) =>
    (await apiRequest(server, '/session', { method: 'POST', key })).headers['set-cookie'][0];
  const reader = await signIn(server.keys.read);
  const admin = await signIn(server.keys.admin);
  expect(reader).toMatch(/; HttpOnly; SameSite=Strict/);
  expect(reader).not.toContain(server.keys.read);
  const status = async (cookie, path, method = 'GET', more = {}) =>
    (await request(server.httpUrl + path, { method, headers: { cookie: cookie.split(';')[0], ...more } })).status;

  expect([await status(reader, '/api/builds'), await status(reader, '/api/purges')]).toEqual([200, 403]);
  expect([await status(admin, '/metrics'), await status(admin.replace('=', '=x'), '/api/builds')]).toEqual([401, 401]);
  expect(await status(admin, '/api/purges?kind=caller&value=x', 'POST', { origin: 'https://elsewhere.example' })).toBe(
    403,
  );
  await server.admin.call(Access.method.revokeKey, { idOrName: 'read' });
  expect([await status(reader, '/api/builds'), await status(admin, '/api/builds')]).toEqual([401, 200]);
  clock.advance(14 * DAY);
  expect(await status(admin, '/api/builds')).toBe(401);
});

test('blobs and logs are sent as attachments, whatever their names', async () => {
  const server = await testServer();
  const page = blob('<script>alert(1)</script>');
  await server.client.put(page);
  await publish(server, 'b', [printed('<script>alert(1)</script>')]);
  const named = { digest: digestText(page), name: 'a/"\r\nset-cookie: x=1;é.html' };
  for (const { headers, text } of [
    await apiRequest(server, '/blob', named),
    await apiRequest(server, '/builds/b/log'),
  ]) {
    expect(text).toBe('<script>alert(1)</script>');
    expect(headers).toMatchObject({ 'content-type': 'application/octet-stream', 'x-content-type-options': 'nosniff' });
    expect([headers['content-disposition'].split(';')[0], headers['set-cookie']]).toEqual(['attachment', undefined]);
  }
});
