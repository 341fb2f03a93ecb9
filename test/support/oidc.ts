import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { SignJWT } from 'jose';
import Provider from 'oidc-provider';
import MemoryAdapter from 'oidc-provider/lib/adapters/memory_adapter.js';
import { formatDefaultConfig } from '../../src/app/config/default-config.ts';
import { systemClock } from '../../src/lib/clock.ts';
import { request, webServer } from './http.ts';
import { guardedServer } from './keys.ts';
import { memoryDir, thisTest } from './scope.ts';

export const CLIENT = { id: 'kiln', secret: 'the-client-secret' };

/** Each role has a group of its name. `ssoServer` gives these rules by default. */
export const GROUP_RULES = ['admin', 'write', 'execute', 'worker', 'read'].map((role) => ({ group: role, role }));

function createSigningKey() {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const labels = { kid: randomUUID(), alg: 'ES256', use: 'sig' };
  const toJwk = (key) => ({ ...key.export({ format: 'jwk' }), ...labels });
  return { privateKey, privateJwk: toJwk(privateKey), publicJwk: toJwk(publicKey) };
}

const LOGIN_PAGE = `<!doctype html><link rel="icon" href="data:,"><h1>Test provider</h1><form method="post">
<label>User <input name="user"></label> <button>Continue</button> <button name="cancel" value="1">Cancel</button></form>`;

/**
 * A real OpenID Connect provider on loopback. Its host is `localhost`, so a browser takes it for another site than a
 * server on 127.0.0.1. It rotates refresh tokens, and has groups only at its userinfo endpoint.
 *
 * `addUser('alice', {groups: ['admin']})` makes alice@example.com. `users` may be changed at any time, and deleting from
 * it disables a user. While `isDown` is true, every request gets a 503, and while it is a path, that one does.
 * `requests` lists the paths that were asked for, and `refreshTokens` the tokens that were issued.
 */
export async function startOidcProvider({ scope = thisTest, givesRefreshTokens = true, ...settings } = {}) {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  scope.defer(() => {
    server.close();
    server.closeAllConnections();
  });
  const issuer = `http://localhost:${server.address().port}`;
  const users = new Map();
  const provider = new Provider(issuer, {
    // The provider prints a warning if it is given its own adapter as it is.
    adapter: class extends MemoryAdapter {},
    clients: [
      {
        client_id: CLIENT.id,
        client_secret: CLIENT.secret,
        // A native client may use any port on loopback, and a server's port is not known yet.
        application_type: 'native',
        redirect_uris: ['http://127.0.0.1/api/oidc/callback'],
        grant_types: ['authorization_code', ...(givesRefreshTokens ? ['refresh_token'] : [])],
        id_token_signed_response_alg: 'ES256',
      },
    ],
    jwks: { keys: [createSigningKey().privateJwk] },
    cookies: { keys: ['the key of the cookies'] },
    claims: { email: ['email', 'email_verified'], profile: ['preferred_username', 'realm_access'], groups: ['groups'] },
    features: { devInteractions: { enabled: false } },
    pkce: { required: () => true },
    rotateRefreshToken: true,
    ttl: { AccessToken: 3600, Grant: 3600, IdToken: 3600, Interaction: 3600, RefreshToken: 3600, Session: 3600 },
    findAccount: (_, id) => users.get(id) && { accountId: id, claims: () => ({ sub: id, ...users.get(id) }) },
    renderError(context, error) {
      context.body = JSON.stringify(error);
    },
    ...settings,
  });

  async function interact(incoming, response) {
    const { params } = await provider.interactionDetails(incoming, response);
    if (incoming.method === 'GET') return response.writeHead(200, { 'content-type': 'text/html' }).end(LOGIN_PAGE);
    const form = new URLSearchParams(await text(incoming));
    const finish = (result) => provider.interactionFinished(incoming, response, result);
    if (form.has('cancel')) return finish({ error: 'access_denied', error_description: 'The user cancelled' });
    const accountId = form.get('user');
    const grant = new provider.Grant({ accountId, clientId: CLIENT.id });
    grant.addOIDCScope(params.scope);
    return finish({ login: { accountId }, consent: { grantId: await grant.save() } });
  }

  const addUser = (name, claims) => users.set(name, { email: `${name}@example.com`, email_verified: true, ...claims });
  const handle = { issuer, users, addUser, requests: [], refreshTokens: [], isDown: false };
  provider.on('refresh_token.saved', ({ jti }) => handle.refreshTokens.push(jti));
  const serve = provider.callback();
  server.on('request', (incoming, response) => {
    handle.requests.push(incoming.url.split('?')[0]);
    if (handle.isDown === true || handle.isDown === incoming.url) response.writeHead(503).end();
    else if (!incoming.url.startsWith('/interaction/')) serve(incoming, response);
    else interact(incoming, response).catch((error) => response.writeHead(500).end(String(error)));
  });
  return handle;
}

/**
 * A CI provider's issuer on loopback. `sign(claims)` gives a token for the audience `kiln` that lasts 5 minutes by
 * `clock`. `entry` is for `trusted-issuers`, and gives a token the role that its claim `role` names.
 */
export async function startTokenIssuer({ scope = thisTest, clock = systemClock, name = 'ci' } = {}) {
  const site = await webServer({}, { scope });
  const issuer = site.url;
  let key;
  const rotateKey = () => {
    key = createSigningKey();
    site.pages['/keys'] = JSON.stringify({ keys: [key.publicJwk] });
  };
  rotateKey();
  site.pages['/.well-known/openid-configuration'] = JSON.stringify({ issuer, jwks_uri: `${issuer}/keys` });
  const sign = (claims) =>
    new SignJWT({ iss: issuer, aud: 'kiln', sub: 'job', exp: Math.floor(clock.now() / 1000) + 300, ...claims })
      .setProtectedHeader({ alg: 'ES256', kid: key.publicJwk.kid })
      .sign(key.privateKey);
  const rules = GROUP_RULES.map(({ role }) => ({ claims: { role }, role }));
  return { ...site, issuer, sign, rotateKey, entry: { name, issuer, audience: 'kiln', rules } };
}

/** Adds single sign-on with `provider`, and further keys of `authorization`, to the text of a config with `--auth`. */
export function addSignIn(config, { provider, oidc, ...authorization }) {
  const client = provider && { issuer: provider.issuer, 'client-id': CLIENT.id, 'client-secret': CLIENT.secret };
  const keys = { ...(client && { oidc: { ...client, rules: GROUP_RULES, ...oidc } }), ...authorization };
  const lines = Object.entries(keys).map(([key, value]) => `\n  ${key}: ${JSON.stringify(value)}`);
  return config.replace('  method: keys', (line) => line + lines.join(''));
}

/** A `guardedServer` whose users can also sign in at `provider`. `oidc` and `authorization` add keys to those sections. */
export function ssoServer({ provider, oidc, authorization, scope, clock, dataDir = memoryDir(scope), ...flags }) {
  const config = formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, auth: true, dataDir, ...flags });
  return guardedServer({ scope, clock, dataDir, config: addSignIn(config, { provider, oidc, ...authorization }) });
}

/** Makes requests as a browser does, with cookies kept by host name. It follows no redirect. */
export class CookieJar {
  #cookies = new Map();

  /** The Cookie header for a URL. */
  header(url) {
    const { hostname, pathname } = new URL(url);
    const sent = [...this.#cookies.values()].filter(({ host, path }) => host === hostname && pathname.startsWith(path));
    return sent.map(({ pair }) => pair).join('; ');
  }

  async request(url, { headers, ...options } = {}) {
    const response = await request(url, { ...options, headers: { cookie: this.header(url), ...headers } });
    const host = new URL(url).hostname;
    for (const line of response.headers['set-cookie'] ?? []) {
      const [pair] = line.split(';');
      const path = /; path=([^;]*)/i.exec(line)?.[1] ?? '/';
      const id = `${host} ${path} ${pair.split('=')[0]}`;
      if (pair.endsWith('=')) this.#cookies.delete(id);
      else this.#cookies.set(id, { host, path, pair });
    }
    return response;
  }

  /** Begins a sign-in at `server`, answers the provider's page with `form`, and returns the URL that leads back. */
  async visitProvider(server, form, next = '/', changeUrl = (url) => url) {
    const start = `${server.httpUrl}/api/oidc/start?${new URLSearchParams({ next })}`;
    const started = await this.request(start, { method: 'POST', headers: { origin: server.httpUrl } });
    if (started.status !== 200) throw new Error(started.text);
    // The provider gets a jar of its own, so that it remembers no earlier user.
    const atProvider = new CookieJar();
    let url = changeUrl(JSON.parse(started.text).url);
    while (!url.startsWith(server.httpUrl)) {
      const options = url.includes('/interaction/') ? { method: 'POST', body: String(new URLSearchParams(form)) } : {};
      const { headers, text } = await atProvider.request(url, options);
      if (!headers.location) throw new Error(text);
      url = new URL(headers.location, url).href;
    }
    return url;
  }
}

/** Signs a user in at the provider, with no browser. `cookie` is the Cookie header that the API then takes. */
export async function signInWithProvider(server, user, { next, jar = new CookieJar() } = {}) {
  const { headers } = await jar.request(await jar.visitProvider(server, { user }, next));
  return { jar, cookie: jar.header(`${server.httpUrl}/api/session`), location: headers.location };
}

/** Signs in with an API key or a token, as `signInWithProvider` does with a user. */
export async function signInWithKey(server, key, { jar = new CookieJar() } = {}) {
  const url = `${server.httpUrl}/api/session`;
  const { status, text } = await jar.request(url, { method: 'POST', headers: { authorization: `Bearer ${key}` } });
  if (status !== 200) throw new Error(text);
  return { jar, cookie: jar.header(url) };
}
