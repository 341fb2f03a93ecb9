import * as grpc from '@grpc/grpc-js';
import { beforeAll, expect, test } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { DEFAULT_LIMITS } from '../../../src/app/config/limits.ts';
import { systemClock } from '../../../src/lib/clock.ts';
import { Code } from '../../../src/lib/errors.ts';
import { createTelemetry } from '../../../src/lib/telemetry/telemetry.ts';
import { MINUTE, SECOND } from '../../../src/lib/units.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { TrafficMonitor } from '../../../src/transport/admission/traffic-monitor.ts';
import { PolicyAuthorizer } from '../../../src/transport/auth/authorizer.ts';
import { ROLES } from '../../../src/transport/auth/roles.ts';
import { createAccessService } from '../../../src/transport/grpc/access-service.ts';
import { RpcServer } from '../../../src/transport/grpc/server.ts';
import { HttpServer } from '../../../src/transport/http/server.ts';
import { blob, failure } from '../../support/blobs.ts';
import { TestClient } from '../../support/client.ts';
import { ManualClock } from '../../support/clock.ts';
import { request } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { logInWithCookie, postLoginStep } from '../../support/login.ts';
import {
  addSignIn,
  GROUP_RULES,
  signInWithKey,
  signInWithProvider,
  startOidcProvider,
  startTokenIssuer,
} from '../../support/oidc.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { recordingLog } from '../../support/server.ts';

const ANYONE = ['none', 'wrong', 'expired', 'revoked', 'scoped', ...ROLES];
const READERS = ['scoped', 'read', 'execute', 'write', 'worker', 'admin'];
const UPLOADERS = ['scoped', 'execute', 'write', 'worker', 'admin'];
const EXECUTORS = ['scoped', 'execute', 'write', 'admin'];
const WRITERS = ['scoped', 'write', 'admin'];
/** `scoped` has the role `write` and a cache scope, so it is not trusted with everyone's builds. */
const TRUSTED = ['write', 'admin'];
const WORKERS = ['worker', 'admin'];
const ADMINS = ['admin'];

const HASH = blob('x').digest.hash;
const [RESULT, BLOB] = [`/cache/ac/${HASH}`, `/cache/cas/${HASH}`];

/** Who gets in, stated apart from the server's own rules. A route with a `*` has paths to try. */
const ADMITTED = {
  'Health/Check': ANYONE,
  'Health/Watch': ANYONE,
  'ServerReflection/ServerReflectionInfo': READERS,
  'Setup/GetBazelSetup': READERS,
  'Access/WhoAmI': READERS,
  'Backends/CheckBackends': READERS,
  'Access/CreateKey': ADMINS,
  'Access/ListKeys': ADMINS,
  'Access/RevokeKey': ADMINS,
  'Access/ListAuditLog': ADMINS,
  'Capabilities/GetCapabilities': READERS,
  'ContentAddressableStorage/FindMissingBlobs': READERS,
  'ContentAddressableStorage/BatchReadBlobs': READERS,
  'ContentAddressableStorage/GetTree': READERS,
  'ContentAddressableStorage/BatchUpdateBlobs': UPLOADERS,
  'ContentAddressableStorage/SplitBlob': READERS,
  'ContentAddressableStorage/SpliceBlob': UPLOADERS,
  'ByteStream/Read': READERS,
  'ByteStream/Write': UPLOADERS,
  'ByteStream/QueryWriteStatus': UPLOADERS,
  'ActionCache/GetActionResult': READERS,
  'ActionCache/UpdateActionResult': WRITERS,
  'ReferenceStorage/Status': READERS,
  'ReferenceStorage/GetReference': READERS,
  'ReferenceStorage/UpdateReference': WRITERS,
  'Fetch/FetchBlob': READERS,
  'Fetch/FetchDirectory': READERS,
  'Push/PushBlob': WRITERS,
  'Push/PushDirectory': WRITERS,
  'LogStreamService/CreateLogStream': UPLOADERS,
  'Execution/Execute': EXECUTORS,
  'Execution/WaitExecution': READERS,
  'Operations/GetOperation': READERS,
  'Operations/WaitOperation': READERS,
  'Operations/ListOperations': READERS,
  'Operations/CancelOperation': EXECUTORS,
  'Operations/DeleteOperation': EXECUTORS,
  'Bots/CreateBotSession': WORKERS,
  'Bots/UpdateBotSession': WORKERS,
  'Workers/ListWorkers': READERS,
  'Workers/GetWorker': READERS,
  'Workers/DrainWorker': ADMINS,
  'Workers/UndrainWorker': ADMINS,
  'PublishBuildEvent/PublishLifecycleEvent': READERS,
  'PublishBuildEvent/PublishBuildToolEventStream': READERS,
  'QueryBuildEvents/QueryEventStreams': READERS,
  'Builds/Explain': READERS,
  'Builds/ListCauses': READERS,
  'Builds/GetAuditReport': READERS,
  'Builds/Purge': ADMINS,
  'Builds/UndoPurge': ADMINS,
  'Builds/ListPurges': ADMINS,
  'Runs/StartRun': EXECUTORS,
  'Runs/ListOutputs': READERS,
  'Runners/BeginRun': WORKERS,
  'Runners/AppendLog': WORKERS,
  'Runners/BeginStep': WORKERS,
  'Runners/AddSnapshot': WORKERS,
  'Repos/AddRepo': ADMINS,
  'Repos/ListRepos': ADMINS,
  'Repos/RemoveRepo': ADMINS,
  'Repos/SetSecret': ADMINS,
  'Repos/ListSecrets': ADMINS,
  'Repos/RemoveSecret': ADMINS,
  'ApiService/ExecuteWorkflow': TRUSTED,
  'ApiService/Run': EXECUTORS,
  'ApiService/GetInvocation': READERS,
  'ApiService/GetLog': READERS,
  'POST /api/v1/Run': EXECUTORS,
  'POST /api/v1/GetInvocation': READERS,
  'POST /api/v1/GetLog': READERS,
  'POST /api/v1/ExecuteWorkflow': TRUSTED,
  // Only a signature opens it.
  'POST /webhooks/github': [],
  'GET /repos': ANYONE,
  'GET /repo/*': ANYONE,
  'GET /': ANYONE,
  'GET /invocation/*': ANYONE,
  'GET /action/*': ANYONE,
  'GET /log': ANYONE,
  'GET /causes': ANYONE,
  'GET /tests': ANYONE,
  'GET /tests/history': ANYONE,
  'GET /trends': ANYONE,
  'GET /purges': ANYONE,
  'GET /cluster': ANYONE,
  'GET /sign-in': ANYONE,
  'GET /login': ANYONE,
  'GET /admin': ANYONE,
  'GET /admin/keys': ANYONE,
  'GET /admin/sessions': ANYONE,
  'GET /admin/audit-log': ANYONE,
  'GET /api/keys': ADMINS,
  'POST /api/keys': ADMINS,
  'POST /api/keys/revoke': ADMINS,
  'GET /api/audit-log': ADMINS,
  'GET /api/login/request': READERS,
  // These two also need a browser's session.
  'POST /api/login/approve': READERS,
  'POST /api/login/deny': READERS,
  'POST /api/login/start': ANYONE,
  // These three act only on the secret in their body.
  'POST /api/login/poll': ANYONE,
  'POST /api/login/token': ANYONE,
  'POST /api/login/logout': ANYONE,
  'GET /assets/*': ANYONE,
  'GET /api/session': READERS,
  'POST /api/session': READERS,
  'DELETE /api/session': ANYONE,
  'GET /api/sign-in': ANYONE,
  'POST /api/oidc/start': ANYONE,
  'GET /api/oidc/callback': ANYONE,
  'GET /api/sessions': ADMINS,
  'POST /api/sessions/end': ADMINS,
  'GET /api/causes': READERS,
  'GET /api/trends': READERS,
  'GET /api/builds': READERS,
  'GET /api/builds/:id': READERS,
  'GET /api/builds/:id/log': READERS,
  'GET /api/builds/:id/log/lines': READERS,
  'GET /api/builds/:id/targets': READERS,
  'GET /api/builds/:id/target': READERS,
  'GET /api/builds/:id/errors': READERS,
  'GET /api/builds/:id/requests': READERS,
  'GET /api/builds/:id/timeline': READERS,
  'GET /api/builds/:id/timing': READERS,
  'GET /api/builds/:id/timing/trace': READERS,
  'GET /api/builds/:id/explain': READERS,
  'GET /api/builds/:id/test-cases': READERS,
  'GET /api/builds/:id/test-verdicts': READERS,
  'GET /api/tests/history': READERS,
  'GET /api/tests/flaky': READERS,
  'GET /api/runs/:id': READERS,
  'GET /api/runs/:id/workflow': READERS,
  'POST /api/runs/:id/cancel': EXECUTORS,
  'GET /api/runs/:id/options': READERS,
  'POST /api/runs/:id/again': EXECUTORS,
  'GET /api/repos': READERS,
  'GET /api/repo': READERS,
  'GET /api/repo/runs': READERS,
  'POST /api/repo/runs': TRUSTED,
  'GET /api/repo/workflow': TRUSTED,
  'GET /api/action': READERS,
  'GET /api/folder': READERS,
  'GET /api/blob': READERS,
  'POST /api/blobs/missing': READERS,
  'GET /api/stream': READERS,
  'GET /api/blob/lines': READERS,
  'GET /api/stream/lines': READERS,
  'GET /api/cluster': READERS,
  'GET /api/bazel': READERS,
  'POST /api/workers/drain': ADMINS,
  'POST /api/workers/undrain': ADMINS,
  'POST /api/jobs/cancel': EXECUTORS,
  'GET /api/builds/:id/waiting': READERS,
  'POST /api/builds/:id/cancel': EXECUTORS,
  'GET /api/audit': READERS,
  'GET /api/audit/action': READERS,
  'GET /api/purges': ADMINS,
  'GET /api/purges/search': ADMINS,
  'POST /api/purges': ADMINS,
  'POST /api/purges/undo': ADMINS,
  'GET /healthz': ANYONE,
  'HEAD /healthz': ANYONE,
  'GET /readyz': ANYONE,
  'HEAD /readyz': ANYONE,
  'GET /metrics': READERS,
  'GET /cache/*': { [RESULT]: READERS, [BLOB]: READERS },
  'HEAD /cache/*': { [RESULT]: READERS, [BLOB]: READERS },
  'PUT /cache/*': { [RESULT]: WRITERS, [BLOB]: UPLOADERS, [`/cache/cas/%61c/${HASH}`]: WRITERS },
  'GET /kv/*': { '/kv/key': READERS },
  'HEAD /kv/*': { '/kv/key': READERS },
  'PUT /kv/*': { '/kv/key': WRITERS },
  'DELETE /kv/*': { '/kv/key': WRITERS },
};

const scope = suiteScope();
let server;
let credentials;
let channel;
let provider;
let issuer;

beforeAll(async () => {
  const [clock, dataDir] = [new ManualClock(), tempDir(scope)];
  const byDefault = formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, auth: true, dataDir });
  provider = await startOidcProvider({ scope });
  issuer = await startTokenIssuer({ scope, clock });
  const scopedRule = { role: 'write', scope: 'user/{sub}' };
  const withSignIn = addSignIn(byDefault, {
    provider,
    oidc: { rules: [...GROUP_RULES, { group: 'scoped', ...scopedRule }] },
    'trusted-issuers': [
      { ...issuer.entry, rules: [...issuer.entry.rules, { claims: { role: 'scoped' }, ...scopedRule }] },
    ],
  });
  const config = `${withSignIn}      - !reference-cache {storage: *store, max-cached-refs: 9}\n`;
  server = await guardedServer({ scope, clock, dataDir, config });
  const expired = await server.newKey({ name: 'expired', role: 'admin', lifetime: { seconds: 1n } });
  const revoked = await server.newKey({ name: 'revoked', role: 'admin' });
  await server.admin.call(Access.method.revokeKey, { idOrName: 'revoked' });
  clock.advance(SECOND);
  const wrong = server.keys.admin.replace(/.$/, (last) => (last === '0' ? '1' : '0'));
  const scoped = await server.newKey({ name: 'scoped', role: 'write', scope: 'user/ana' });
  credentials = { none: undefined, scoped, wrong, expired, revoked, ...server.keys };
  channel = new grpc.Client(new URL(server.grpcUrl).host, grpc.credentials.createInsecure());
  scope.defer(() => channel.close());
});

/** Sends one empty message, which suits a method of any kind. */
function callGrpc(path, headers) {
  const metadata = new grpc.Metadata();
  for (const [name, value] of Object.entries(headers)) metadata.set(name, value);
  const call = channel.makeBidiStreamRequest(path, Buffer.from, Buffer.from, metadata).end(Buffer.alloc(0));
  return new Promise((resolve) => {
    call.on('data', () => resolve(Code.OK)).on('error', ({ code }) => resolve(code));
    call.on('status', ({ code }) => resolve(code));
  })
    .then((code) => ({ [Code.UNAUTHENTICATED]: 'unknown', [Code.PERMISSION_DENIED]: 'forbidden' })[code] ?? 'admitted')
    .finally(() => call.cancel());
}

async function callHttp(method, path, headers) {
  const { status } = await request(server.httpUrl + path, { method, headers });
  return { 401: 'unknown', 403: 'forbidden' }[status] ?? 'admitted';
}

const shortName = (endpoint) => endpoint.replace(/^\/.*\./, '');

test('the table here names all that the server serves', () => {
  expect(new Set(server.endpoints.map(shortName))).toEqual(new Set(Object.keys(ADMITTED)));
});

/** Only the web UI's routes take a browser's cookie. */
const takesCookie = (endpoint) => /^\w+ \/api\/(?!v1\/)/.test(endpoint);

/** Calls every endpoint with `headers`. They must count as `caller` where `applies` says so, and as nothing elsewhere. */
async function expectAdmission(caller, headers, applies = () => true) {
  const [found, expected] = [{}, {}];
  // Signing out comes last, because it ends a browser's session.
  const isSignOut = (endpoint) => endpoint === 'DELETE /api/session';
  for (const endpoint of server.endpoints.toSorted((a, b) => isSignOut(a) - isSignOut(b))) {
    const [verb, route] = endpoint.split(' ');
    const entry = ADMITTED[shortName(endpoint)] ?? [];
    const seenAs = applies(endpoint) ? caller : 'none';
    const refusal = READERS.includes(seenAs) ? 'forbidden' : 'unknown';
    for (const [path, admitted] of Array.isArray(entry) ? [[route, entry]] : Object.entries(entry)) {
      const name = route ? `${verb} ${path}` : endpoint;
      found[name] = await (route ? callHttp(verb, path, headers) : callGrpc(endpoint, headers));
      expected[name] = admitted.includes(seenAs) ? 'admitted' : admitted.length === 0 ? 'unknown' : refusal;
    }
  }
  expect(found).toEqual(expected);
}

const bearer = (credential) => (credential ? { authorization: `Bearer ${credential}` } : {});

function signInAs(group) {
  provider.addUser(group, { groups: [group] });
  return signInWithProvider(server, group);
}

test.each(ANYONE)('every RPC and route answers the credential "%s" as the table says', (caller) =>
  expectAdmission(caller, bearer(credentials[caller])),
);

test.each(READERS)('the session of a user whose rule is "%s" opens only the routes of the web UI', async (caller) => {
  await expectAdmission(caller, { cookie: (await signInAs(caller)).cookie }, takesCookie);
});

test("a key's session has the key's scope", async () => {
  await expectAdmission('scoped', { cookie: (await signInWithKey(server, credentials.scoped)).cookie }, takesCookie);
});

test("an admin's cookie opens nothing as a bearer token, or once its session has ended", async () => {
  const { cookie } = await signInAs('admin');
  await expectAdmission('wrong', bearer(cookie.split('=')[1]));
  expect(await callHttp('GET', '/api/purges', { cookie })).toBe('admitted');
  await callHttp('DELETE', '/api/session', { cookie });
  await expectAdmission('revoked', { cookie });
});

test.each(READERS)('every RPC and route answers the token of a login as "%s" as the table says', async (caller) => {
  const { token } = await logInWithCookie(server, (await signInAs(caller)).cookie);
  await expectAdmission(caller, bearer(token));
});

test("the secret of an admin's login opens nothing, nor does its token after the logout", async () => {
  const { secret, token } = await logInWithCookie(server, (await signInAs('admin')).cookie);
  await expectAdmission('wrong', bearer(secret));
  expect(await callHttp('GET', '/api/purges', bearer(token))).toBe('admitted');
  await postLoginStep(server, 'logout', { secret });
  await expectAdmission('revoked', bearer(token));
});

test.each(READERS)('every RPC and route answers a CI token whose rule is "%s" as the table says', async (caller) => {
  await expectAdmission(caller, bearer(await issuer.sign({ role: caller })));
});

test.each([{ aud: 'another' }, { exp: 1 }])('a CI token with the claims %j opens nothing', async (claims) => {
  await expectAdmission('wrong', bearer(await issuer.sign({ role: 'admin', ...claims })));
});

test('a method or a route that has no rule is denied, even by a server that asks for no credential', async () => {
  const { log } = recordingLog();
  const authorizer = new PolicyAuthorizer({ method: 'none' }, systemClock);
  const admission = { authorizer, traffic: new TrafficMonitor(DEFAULT_LIMITS, createTelemetry(log)) };
  const shared = { admission, log, clock: systemClock, stallTimeoutMs: MINUTE };
  const rpc = new RpcServer({ ...shared, services: [createAccessService()], rules: new Map(), maxMessageSize: 1000 });
  const handle = async (exchange) => exchange.sendText(200, '');
  const http = new HttpServer({ ...shared, hosts: [], routes: [{ method: 'GET', path: '/', getRule() {}, handle }] });
  thisTest.defer(() => Promise.all([rpc.close(0), http.close(0)]));

  const client = new TestClient(`127.0.0.1:${await rpc.listen('127.0.0.1:0')}`);
  await expect(client.call(Access.method.whoAmI, {})).rejects.toEqual(
    failure(Code.PERMISSION_DENIED, 'no access rule'),
  );
  const port = await http.listen({ host: '127.0.0.1', port: 0 });
  expect((await request(`http://127.0.0.1:${port}/`)).status).toBe(403);
});
