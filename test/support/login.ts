import { spawn } from 'node:child_process';
import { hash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { request } from './http.ts';
import { KILN, kiln } from './processes.ts';

/** Starts `kiln login` with `home` as its config directory, and returns once it has shown its page and code. */
export async function startLogin(server, home, { args = [], env, ...options } = {}) {
  const variables = { XDG_CONFIG_HOME: home, BROWSER: 'true', ...env };
  const run = kiln(['login', server.httpUrl, ...args], { env: variables, ...options });
  const [, page, code] = /\n {2}(\S+)\n.*the code (\S+)\./s.exec(await run.printed(/Waiting/, 'stderr'));
  return Object.assign(run, { page, code });
}

/** Does what the page's buttons do. `decision` is `approve` or `deny`. */
export function answerLogin(server, page, decision, headers, options) {
  const url = `${server.httpUrl}/api/login/${decision}${new URL(page, server.httpUrl).search}`;
  return request(url, { method: 'POST', headers, ...options });
}

/** Runs the credential helper as Bazel does. `token` is the bearer token of its answer, if it gave one. */
export async function runHelper(uri, env) {
  const child = spawn(process.execPath, [join(KILN[1], '../kiln-credential-helper.js'), 'get'], { env });
  child.stdin.end(JSON.stringify({ uri }));
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')]);
  const answer = stdout ? JSON.parse(stdout) : {};
  return { code, stderr, token: answer.headers?.Authorization[0].replace(/^Bearer /, ''), expires: answer.expires };
}

/** The address that Bazel gives a helper for a gRPC server. Its scheme is https even if there is no TLS. */
export const toBazelUri = (grpcUrl) => `https://${new URL(grpcUrl).host}/google.bytestream.ByteStream`;

export async function postLoginStep(server, step, body) {
  const url = `${server.httpUrl}/api/login/${step}`;
  const { status, text } = await request(url, { method: 'POST', body: JSON.stringify(body) });
  if (status !== 200) throw new Error(`${status} ${text}`);
  return JSON.parse(text);
}

/** Makes the request of a `kiln login` with no process. `poll` asks a replica for the answer. */
export async function requestLogin(server, machine = 'laptop') {
  const verifier = randomUUID();
  const started = await postLoginStep(server, 'start', { challenge: hash('sha256', verifier, 'base64url'), machine });
  return { ...started, poll: (replica = server) => postLoginStep(replica, 'poll', { verifier }) };
}

/** Logs in as the holder of a browser's cookie, with no process. It returns the session's secret and an access token. */
export async function logInWithCookie(server, cookie, machine) {
  const { path, poll } = await requestLogin(server, machine);
  await answerLogin(server, path, 'approve', { cookie });
  const { secret } = await poll();
  return { secret, ...(await postLoginStep(server, 'token', { secret })) };
}
