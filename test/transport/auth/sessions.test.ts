import { join } from 'node:path';
import pg from 'pg';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { encrypt } from '../../../src/lib/crypto/encryption.ts';
import { SqliteHandle } from '../../../src/lib/db/sqlite-driver.ts';
import { DAY, MINUTE, SECOND } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { ManualClock } from '../../support/clock.ts';
import { request, scrape } from '../../support/http.ts';
import { answerLogin, postLoginStep, requestLogin } from '../../support/login.ts';
import {
  addSignIn,
  CookieJar,
  signInWithKey,
  signInWithProvider,
  startOidcProvider,
  startTokenIssuer,
} from '../../support/oidc.ts';
import { memoryDir, suiteScope, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const ADMIN_KEY = `kiln_${'a'.repeat(12)}_${'b'.repeat(48)}`;
const MAX_SESSIONS = 3;

async function call(server, endpoint, headers) {
  const [method, path] = endpoint.split(' ');
  const { status, text } = await request(`${server.httpUrl}/api${path}`, { method, headers });
  return status === 200 ? { status, ...JSON.parse(text) } : { status, text: text.trim() };
}

const asAdmin = (server, endpoint) => call(server, endpoint, { authorization: `Bearer ${ADMIN_KEY}` });
const sessionOf = (server, { cookie }) => call(server, 'GET /session', { cookie });
const refusal = (text) => ({ status: 401, text: expect.stringContaining(text) });

/** `open` gives the database's URL and a way to query it. On SQLite, the two replicas are one server. */
function testSessions(open, { isPostgres = false } = {}) {
  const scope = suiteScope();
  const clock = new ManualClock();
  let provider;
  let issuer;
  let database;
  let first;
  let second;

  beforeAll(async () => {
    provider = await startOidcProvider({ scope });
    issuer = await startTokenIssuer({ scope, clock });
    database = await open(scope);
    const startReplica = () => {
      const dataDir = memoryDir(scope);
      const flags = { port: 0, httpPort: 0, slots: 0, runnerSlots: 0, limit: { signInSessions: MAX_SESSIONS } };
      const config = formatDefaultConfig({ ...flags, auth: true, dataDir })
        .replace(`sqlite:///${join(dataDir, 'kiln.sqlite')}`, database.url)
        .replace('builds: {}', `builds: {connection-string: "${database.url}"}`);
      const more = { provider, 'provisioned-keys': { admin: ADMIN_KEY }, 'trusted-issuers': [issuer.entry] };
      return testServer({ scope, clock, config: addSignIn(config, more) });
    };
    first = await startReplica();
    second = database.url.startsWith('sqlite:') ? first : await startReplica();
  });

  function signInAs(name) {
    provider.addUser(name, { groups: ['write'] });
    return signInWithProvider(first, name);
  }
  const admin = () => first.connect({ credentials: { token: ADMIN_KEY } });
  const createKey = async (name) => (await admin().call(Access.method.createKey, { name, role: 'read' })).secret;

  test('signing out ends a copied cookie on every replica, and no other session', async () => {
    const key = await createKey('copied');
    const [copied, other] = [await signInWithKey(first, key), await signInWithKey(first, key)];
    for (const replica of [first, second]) expect(await sessionOf(replica, copied)).toMatchObject({ isSignedIn: true });
    const crossSite = { cookie: copied.cookie, origin: 'http://127.0.0.1:1' };
    expect(await call(first, 'DELETE /session', crossSite)).toMatchObject({ status: 403 });

    await copied.jar.request(`${first.httpUrl}/api/session`, { method: 'DELETE' });
    expect(await sessionOf(first, copied)).toEqual(refusal('signed out elsewhere'));
    // The clock stands still, so only the notification can clear the other replica's cache.
    await expect.poll(() => sessionOf(second, copied)).toEqual(refusal('signed out elsewhere'));
    expect(await sessionOf(second, other)).toMatchObject({ caller: 'key:copied' });
  });

  test('one replica finishes a sign-in that another began', async () => {
    provider.addUser('roamer', { groups: ['execute'] });
    const jar = new CookieJar();
    await jar.request((await jar.visitProvider(first, { user: 'roamer' })).replace(first.httpUrl, second.httpUrl));
    expect(await sessionOf(first, { cookie: jar.header(`${first.httpUrl}/api/`) })).toMatchObject({ role: 'execute' });
  });

  test('each replica serves any step of a login, and all refuse its tokens once it has ended', async () => {
    const { cookie } = await signInWithKey(second, await createKey('dev'));
    const { path, poll } = await requestLogin(first);
    await answerLogin(second, path, 'approve', { cookie });
    const { secret } = await poll(first);
    const headers = { authorization: `Bearer ${(await postLoginStep(second, 'token', { secret })).token}` };
    expect(await call(first, 'GET /session', headers)).toMatchObject({ caller: 'key:dev' });
    await asAdmin(second, 'POST /sessions/end?caller=key:dev');
    await expect.poll(() => call(first, 'GET /session', headers)).toEqual(refusal('ended this session'));
    const { rows } = await asAdmin(first, 'GET /audit-log?search=dev');
    expect(rows.map(({ action }) => action)).toEqual(['session.end', 'login.approve', 'session.sign-in', 'key.create']);
  });

  test('replicas use a rotating refresh token once between them', async () => {
    const user = await signInAs('busy');
    for (let round = 0; round < 2; round++) {
      clock.advance(15 * MINUTE);
      provider.requests.length = 0;
      const answers = await Promise.all([first, second, first, second].map((replica) => sessionOf(replica, user)));
      expect(answers.map(({ role }) => role)).toEqual(['write', 'write', 'write', 'write']);
      expect(provider.requests.filter((path) => path === '/token')).toHaveLength(1);
    }
  });

  test('a session ends with its key or its token, and is then not listed', async () => {
    const withKey = await signInWithKey(first, await createKey('doomed'));
    const withToken = await signInWithKey(first, await issuer.sign({ role: 'read' }));
    expect(await sessionOf(second, withToken)).toMatchObject({ method: 'token', expiresAt: clock.now() + 5 * MINUTE });
    clock.advance(5 * MINUTE);
    await admin().call(Access.method.revokeKey, { idOrName: 'doomed' });
    await createKey('doomed');
    const { sessions } = await asAdmin(second, 'GET /sessions');
    expect(sessions.filter(({ caller }) => /doomed|^oidc:/.test(caller))).toEqual([]);
    expect(await sessionOf(second, withKey)).toEqual(refusal('the API key "doomed" was revoked'));
    expect(await sessionOf(second, withToken)).toEqual(refusal('this session expired at'));
  });

  test('a session says that it expires when its key does', async () => {
    const params = 'name=brief&role=read&lifetime=1h';
    const { secret, key } = await asAdmin(first, `POST /keys?${params}`);
    expect(await sessionOf(second, await signInWithKey(first, secret))).toMatchObject({ expiresAt: key.expiresAt });
  });

  test("an admin lists a user's sessions, and ends one or all of them", async () => {
    const older = await signInAs('listed');
    clock.advance(SECOND);
    const others = [await signInAs('listed'), await signInAs('listed')];
    const caller = 'sso:listed@example.com';
    const { sessions } = await asAdmin(second, `GET /sessions?caller=${caller}`);
    expect(sessions).toHaveLength(3);
    const { id, createdAt } = sessions[2];
    expect(sessions[2]).toEqual({
      ...{ id, caller, kind: 'browser', method: 'sso', role: 'write', client: '', address: '127.0.0.1' },
      ...{ createdAt: clock.now() - SECOND, usedAt: createdAt, expiresAt: createdAt + 14 * DAY, isCurrent: false },
    });
    const after = `${sessions[0].createdAt}-${sessions[0].id}`;
    expect((await asAdmin(first, `GET /sessions?caller=${caller}&after=${after}`)).sessions).toEqual(sessions.slice(1));

    expect(await asAdmin(second, `POST /sessions/end?id=${id}`)).toMatchObject({ ended: 1 });
    expect(await sessionOf(second, older)).toEqual(refusal('ended this session'));
    expect(await asAdmin(second, `POST /sessions/end?caller=${caller}`)).toMatchObject({ ended: 2 });
    for (const session of others) expect(await sessionOf(first, session)).toEqual(refusal('an admin, "key:'));
    const again = [`POST /sessions/end?id=${id}`, 'POST /sessions/end', 'GET /sessions?after=x'];
    expect(await Promise.all(again.map(async (each) => (await asAdmin(first, each)).status))).toEqual([404, 400, 400]);
  });

  test('a caller keeps its most recently used sessions, and the rows of old ones are removed', async () => {
    const key = await createKey('crowded');
    const kept = await signInWithKey(first, key);
    const later = [];
    for (let count = 0; count < 3 * MAX_SESSIONS; count++) {
      clock.advance(5 * MINUTE);
      expect(await sessionOf(first, kept)).toMatchObject({ status: 200 });
      later.push(await signInWithKey(first, key));
    }
    expect(await sessionOf(first, later.at(-MAX_SESSIONS))).toEqual(refusal('--limit sign-in-sessions=COUNT'));
    expect(await sessionOf(first, later[0])).toEqual(refusal('no such session'));
    expect(await database.query("select id from kiln_user_sessions where caller = 'key:crowded'")).toHaveLength(
      2 * MAX_SESSIONS,
    );

    clock.advance(14 * DAY);
    expect(await sessionOf(first, kept)).toEqual(refusal('this session expired at'));
    clock.advance(14 * DAY + 1);
    await signInWithKey(first, key);
    for (const table of ['kiln_user_sessions', 'kiln_sign_ins']) {
      expect(await database.query(`select id from ${table}`)).toHaveLength(1);
    }
  });

  test('a sign-out that fails says so, and leaves the cookie for another try', async () => {
    const user = await signInAs('stuck');
    await database.query('alter table kiln_sign_ins rename to hidden');
    const failed = await user.jar.request(`${first.httpUrl}/api/session`, { method: 'DELETE' });
    await database.query('alter table hidden rename to kiln_sign_ins');
    expect([failed.status >= 500, failed.headers['set-cookie']]).toEqual([true, undefined]);
    expect(failed.text).toContain('the server could not end the session');
    expect(await sessionOf(second, user)).toMatchObject({ isSignedIn: true });
  });

  if (isPostgres) {
    test("one caller's sign-ins leave the database's connections to others", async () => {
      const key = await createKey('eager');
      const blocker = new pg.Client(database.url);
      await blocker.connect();
      thisTest.defer(() => blocker.end());
      await blocker.query('begin; lock table kiln_sign_ins');
      const signIns = Promise.allSettled(Array.from({ length: 40 }, () => signInWithKey(first, key)));
      const countCalls = async () =>
        (await scrape(first, { authorization: `Bearer ${ADMIN_KEY}` }))['kiln_requests_in_flight{lane="client"}'];
      const countWaiting = async () => (await database.query('select 1 from pg_locks where not granted')).length;
      // On a slow machine, the first few may give up waiting for the lock.
      await expect.poll(countCalls).toBeGreaterThanOrEqual(25);
      await expect.poll(countWaiting).toBeGreaterThan(0);
      // A background task may be waiting for a lock of its own.
      expect(await countWaiting()).toBeLessThan(4);
      expect(await asAdmin(first, 'GET /keys')).toMatchObject({ status: 200 });
      await blocker.query('commit');
      await signIns;
    });
  }

  test("an earlier release's cookie asks for one new sign-in", async () => {
    const [{ value }] = await database.query("select value from kiln_secrets where name = 'cookie'");
    const contents = encrypt(Buffer.from(value.slice(0, 64), 'hex'), JSON.stringify([clock.now() + DAY, ADMIN_KEY]));
    const old = { cookie: `kiln-${value.slice(64)}=${contents.toString('base64url')}` };
    expect(await sessionOf(first, old)).toMatchObject({ status: 401 });
    expect(await call(first, 'GET /sign-in', old)).toMatchObject({
      notice: { kind: 'ended', text: expect.stringContaining('Kiln was upgraded') },
    });
  });

  test('the database holds no key, refresh token or claim that can be read, and a cookie is no bearer token', async () => {
    const key = await createKey('hidden');
    const { cookie } = await signInWithKey(first, key);
    provider.addUser('private', { groups: ['read', 'a-private-group'] });
    await signInWithProvider(first, 'private');
    // This approval is never collected.
    expect((await answerLogin(first, (await requestLogin(first)).path, 'approve', { cookie })).status).toBe(200);
    const rows = [
      ...(await database.query('select * from kiln_login_decisions')),
      ...(await database.query('select * from kiln_user_sessions')),
      ...(await database.query('select * from kiln_sign_ins')),
    ];
    const stored = rows
      .flatMap(Object.values)
      .map((value) => (value instanceof Uint8Array ? Buffer.from(value) : value))
      .join();
    expect(stored).toContain('sso:private@example.com');
    for (const secret of [key, 'kiln_web_', 'kiln_ticket_', 'a-private-group', provider.refreshTokens.at(-1)]) {
      expect(stored).not.toContain(secret);
    }
    const authorization = `Bearer ${cookie.split('=')[1]}`;
    expect(await call(first, 'GET /session', { authorization })).toMatchObject({ status: 401 });
  });
}

describe('sessions on SQLite', () =>
  testSessions((scope) => {
    const path = join(memoryDir(scope), 'shared.sqlite');
    const query = (text) => {
      const handle = new SqliteHandle(path);
      thisTest.defer(() => handle.close());
      // The server needs this thread to finish a transaction, so waiting for its lock must not block.
      handle.prepare('pragma busy_timeout = 0').all([]);
      return vi.waitFor(() => handle.prepare(text).all([]), { timeout: MINUTE });
    };
    return { url: `sqlite:///${path}`, query };
  }));

describeWith(['PostgreSQL'], 'sessions on PostgreSQL, with two replicas', () =>
  testSessions(
    async (scope) => {
      const postgres = await startPostgres(scope);
      const url = await postgres.newDatabase();
      return { url, query: async (text) => (await postgres.query(url, text)).rows };
    },
    { isPostgres: true },
  ),
);
