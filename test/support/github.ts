import { spawn } from 'node:child_process';
import { createHmac, createPublicKey, hash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import Ajv from 'ajv';
import addFormats from 'ajv-formats';
import { jwtVerify } from 'jose';
import { expect } from 'vitest';
import { tempDir, thisTest } from './scope.ts';

const require = createRequire(import.meta.url);
export const TOKEN = 'stand-in-token-4f9a1c';
const API = '/api/v3';

/** GitHub's times are in whole seconds. */
export const gitHubTime = (ms = Date.now()) => new Date(ms).toISOString().replace(/\.\d+/, '');

/**
 * Stands in for GitHub Enterprise on loopback, with `repo` as the private repository acme/widgets: git's own HTTP backend
 * behind a login, and the few routes of the API that Kiln calls. `faults` answer the next statuses in its place.
 *
 * It follows GitHub's documentation on pages, on ETags, on the hourly limit, against which every answer but a 304
 * counts, and on the 1,000 statuses of a commit and context. acme/widgets-NAME is another name for the repository.
 */
export async function gitHub(repo, { app, scope = thisTest } = {}) {
  const root = tempDir(scope);
  const bare = join(root, 'acme/widgets.git');
  repo.git('clone', '--quiet', '--bare', repo.path, bare);
  repo.git('-C', bare, 'config', 'uploadpack.allowFilter', 'true');
  const hub = {
    statuses: [],
    faults: [],
    tokens: new Map(app ? [] : [[TOKEN, {}]]),
    permissions: { maintainer: 'write', visitor: 'read' },
    pulls: [],
    /** The reviews and the issue events of each pull request, by its number. */
    reviews: {},
    issueEvents: {},
    /** The path and the status of each request to the API. */
    requests: [],
    rateLimit: { limit: 5000, used: 0, reset: Math.ceil(Date.now() / 1000) + 3600 },
    isGitDown: false,
    deleteRef: (ref) => repo.git('push', '--quiet', bare, `:${ref}`),
    /** Returns the commit. */
    push(ref = 'main', from = 'HEAD') {
      repo.git('push', '--quiet', '--force', bare, `${from}:${ref.startsWith('refs/') ? ref : `refs/heads/${ref}`}`);
      return repo.git('rev-parse', from);
    },
    of: (commit, context) => hub.statuses.filter((status) => status.sha === commit && status.context === context),
    /** Waits for a commit's status to come to a state, and returns it with its run's id. */
    async until(commit, context, state) {
      await expect
        .poll(() => hub.of(commit, context).at(-1), { timeout: 100_000 })
        .toMatchObject({ state: expect.stringMatching(state === 'pending' ? /./ : /^(?!pending)/) });
      const status = hub.of(commit, context).at(-1);
      expect(status).toMatchObject({ state });
      return { ...status, id: status.target_url.split('/').at(-1) };
    },
  };

  async function asApp(credential, answer) {
    const verified = await jwtVerify(credential, createPublicKey(app.key), { issuer: app.id }).catch(() => undefined);
    return verified ? answer() : [401, { message: 'A JSON web token could not be decoded' }];
  }

  async function answer(request, path, query, body) {
    const credential = request.headers.authorization?.split(' ')[1];
    if (path === '/repos/acme/widgets/installation') return asApp(credential, () => [200, { id: 77 }]);
    if (path === '/app/installations/77/access_tokens') {
      return asApp(credential, () => {
        const token = `installation-${randomUUID()}`;
        hub.tokens.set(token, body);
        return [201, { token, expires_at: new Date(Date.now() + 3_600_000), permissions: body.permissions ?? {} }];
      });
    }
    if (!hub.tokens.has(credential)) return [401, { message: 'Bad credentials' }];
    const { rateLimit } = hub;
    const isUsedUp = rateLimit.used >= rateLimit.limit;
    const [status, json, headers] = isUsedUp
      ? [403, { message: 'API rate limit exceeded' }]
      : answerForRepo(path, query, body);
    // An ETag holds only for the token that it was given to.
    const etag = status === 200 && `W/"${hash('sha256', credential + JSON.stringify(json))}"`;
    const isUnchanged = request.headers['if-none-match'] === etag;
    if (!isUnchanged && !isUsedUp) rateLimit.used++;
    const usual = {
      'x-ratelimit-limit': rateLimit.limit,
      'x-ratelimit-used': rateLimit.used,
      'x-ratelimit-remaining': rateLimit.limit - rateLimit.used,
      'x-ratelimit-reset': rateLimit.reset,
      ...(etag && { etag }),
    };
    return isUnchanged ? [304, undefined, usual] : [status, json, { ...usual, ...headers }];
  }

  function answerForRepo(path, query, body) {
    const [isKnown, kind, name] = /^\/repos\/acme\/widgets(?:-\w+)?(?:\/(\w+)(?:\/([^/]+))?.*)?$/.exec(path) ?? [];
    const size = Math.min(100, Number(query.get('per_page') ?? 30));
    const page = (list = []) => [200, list.slice((Number(query.get('page') ?? 1) - 1) * size).slice(0, size)];
    if (kind === 'collaborators' && hub.permissions[name]) return [200, { permission: hub.permissions[name] }];
    if (kind === 'issues' && hub.withholdsEvents) return [403, { message: 'Resource not accessible by integration' }];
    if (kind === 'issues') return page(hub.issueEvents[name]);
    if (kind === 'pulls' && name) return page(hub.reviews[name]);
    if (kind === 'pulls') {
      const [state, time] = [query.get('state') ?? 'open', `${query.get('sort') ?? 'created'}_at`];
      const pulls = hub.pulls.filter((pull) => state === 'all' || pull.state === state);
      return page(pulls.sort((a, b) => Date.parse(b[time]) - Date.parse(a[time])));
    }
    if (kind !== 'statuses') return isKnown && !kind ? [200, {}] : [404, { message: 'Not Found' }];
    if (hub.faults.length > 0) return hub.faults.shift();
    if (body.description.length > 140 || /[\u{10000}-\u{10ffff}]/u.test(body.description + body.context))
      return [422, { message: 'Validation Failed' }];
    if (hub.of(name, body.context).length >= 1000) {
      const message = 'This SHA and context has reached the maximum number of statuses.';
      return [422, { message: 'Validation Failed', errors: [{ resource: 'Status', code: 'custom', message }] }];
    }
    hub.statuses.push({ sha: name, ...body });
    return [201, {}];
  }

  function serveGit(request, response, { pathname: given, search }) {
    const pathname = given.replace(/^\/acme\/widgets-\w+/, '/acme/widgets');
    const login = Buffer.from(request.headers.authorization?.split(' ')[1] ?? '', 'base64').toString();
    if (hub.isGitDown) return response.writeHead(503).end();
    if (!hub.tokens.has(login.replace('x-access-token:', '')))
      return response.writeHead(401, { 'www-authenticate': 'Basic' }).end();
    if (!pathname.startsWith('/acme/widgets.git/')) return response.writeHead(404).end();
    const env = {
      ...{ PATH: process.env.PATH, GIT_PROJECT_ROOT: root, GIT_HTTP_EXPORT_ALL: '1', PATH_INFO: pathname },
      ...{
        REQUEST_METHOD: request.method,
        QUERY_STRING: search.slice(1),
        CONTENT_TYPE: request.headers['content-type'],
      },
      HTTP_GIT_PROTOCOL: request.headers['git-protocol'],
      HTTP_CONTENT_ENCODING: request.headers['content-encoding'],
    };
    const backend = spawn('git', ['http-backend'], { env, stdio: ['pipe', 'pipe', 'ignore'] });
    request.pipe(backend.stdin.on('error', () => {}));
    response.socket.write('HTTP/1.1 200 OK\r\nConnection: close\r\n');
    backend.stdout.pipe(response.socket);
  }

  const server = createServer(async (request, response) => {
    const url = new URL(request.url, 'http://localhost');
    if (!url.pathname.startsWith(API)) return serveGit(request, response, url);
    const path = url.pathname.slice(API.length);
    const body = JSON.parse((await text(request)) || '{}');
    const [status, json, headers] = await answer(request, path, url.searchParams, body);
    hub.requests.push({ path, status });
    if (status === 'hang up') response.destroy();
    else response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(json));
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  scope.defer(() => server.close().closeAllConnections());
  const origin = `http://127.0.0.1:${server.address().port}`;
  return Object.assign(hub, {
    url: `${origin}/acme/widgets.git`,
    apiUrl: origin + API,
    name: `${origin.slice(7)}/acme/widgets`,
  });
}

let schemas;

/** The first of GitHub's published examples that `change` leaves valid under its published schema. */
function payload(event, action, change) {
  if (!schemas) {
    schemas = addFormats(
      new Ajv({ strict: false, validateSchema: false, inlineRefs: false, code: { optimize: false } }),
    );
    schemas.addSchema(require('@octokit/webhooks-schemas'), 'webhooks');
  }
  const isValid = schemas.getSchema(`webhooks#/definitions/${event}$${action ?? 'event'}`);
  for (const example of require('@octokit/webhooks-examples').find(({ name }) => name === event).examples) {
    if (example.action !== action) continue;
    const body = structuredClone(example);
    Object.assign(body.repository, { full_name: 'acme/widgets', default_branch: 'main' });
    change(body);
    if (isValid(body)) return { event, body: JSON.stringify(body) };
  }
  throw new Error(`no example of ${event} ${action} fits the schema: ${schemas.errorsText(isValid.errors)}`);
}

export function pushed(ref, commit, more) {
  const full = ref.startsWith('refs/') ? ref : `refs/heads/${ref}`;
  return payload('push', undefined, (body) =>
    Object.assign(body, { ref: full, after: commit, deleted: false, ...more }),
  );
}

function setPull(
  { pull_request: pull },
  { commit, branch = 'topic', base = 'main', number = 7, isFork, state = 'open' },
) {
  Object.assign(pull, { number, state, updated_at: new Date().toISOString() });
  Object.assign(pull.base, { ref: base });
  Object.assign(pull.head, {
    ref: branch,
    sha: commit,
    repo: { ...pull.base.repo, id: pull.base.repo.id + (isFork ? 1 : 0) },
  });
}

export function pulled(action, pull, more) {
  return payload('pull_request', action, (body) => setPull(Object.assign(body, more), pull));
}

export function reviewed(pull, login, more) {
  return payload('pull_request_review', 'submitted', (body) => {
    setPull(body, pull);
    Object.assign(body.review, {
      state: 'approved',
      commit_id: pull.commit,
      user: { ...body.review.user, login },
      ...more,
    });
  });
}

/** Sends a webhook as GitHub does, to the address and with the secret that `kiln repo add` gave. */
export async function deliver({ webhookUrl, webhookSecret }, { event, body }, headers) {
  const signature = `sha256=${createHmac('sha256', webhookSecret).update(body).digest('hex')}`;
  const usual = { 'content-type': 'application/json', 'x-github-event': event, 'x-github-delivery': randomUUID() };
  const response = await fetch(webhookUrl, {
    method: 'POST',
    body,
    headers: { ...usual, 'x-hub-signature-256': signature, ...headers },
  });
  return { status: response.status, text: await response.text() };
}
