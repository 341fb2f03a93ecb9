import { toJson } from '@bufbuild/protobuf';
import { concatChunks } from '../../src/lib/bytes.ts';
import { findDigestFunction } from '../../src/protocol/digest-function.ts';
import { Access } from '../../src/protocol/proto/access.ts';
import { Fetch } from '../../src/protocol/proto/asset.ts';
import { Builds } from '../../src/protocol/proto/builds.ts';
import { ActionCache, ExecuteResponseSchema } from '../../src/protocol/proto/reapi.ts';
import { Repos } from '../../src/protocol/proto/repos.ts';
import { parseDigestText } from '../../src/protocol/resource-name.ts';
import { CasClient } from '../../src/transport/client/cas-client.ts';
import { unpackExecuteResponse } from '../../src/transport/client/execution-client.ts';
import { followRemoteLog } from '../../src/transport/client/log-client.ts';
import { api, apiRequest } from '../support/builds.ts';
import { request } from '../support/http.ts';
import { readAccess } from './access-answers.ts';
import { readReports } from './report-answers.ts';
import { readRuns } from './run-answers.ts';
import { readScopes } from './scope-answers.ts';

/** What a server says of all that `storeSample` stored, as JSON. Nothing here changes what it would say next. */
export async function answersOf(server, names) {
  const { key, repo } = names;
  const [client, team] = ['', 'team'].map((instance) => server.connect({ credentials: { token: key }, instance }));
  const call = async (method, request, through = client) => toJson(method.output, await through.call(method, request));
  const page = async (path, params) => timeless(await api(server, path, { key, ...params }));
  const read = async ({ hash, size, fn }) => {
    const digest = { hash, size, fn: findDigestFunction(fn) };
    // The client checks each against its digest.
    const lengthOf = async (compress) =>
      (await concatChunks(new CasClient(client.remote, { compress }).read(digest))).length;
    return { plain: await lengthOf(false), zstd: await lengthOf(true) };
  };
  const build = async (id) => ({
    build: await page(`/builds/${id}`),
    log: (await apiRequest(server, `/builds/${id}/log`, { key })).text,
    requests: await page(`/builds/${id}/requests`),
    explanation: await page(`/builds/${id}/explain`),
  });
  const entries = async () => {
    const { hash, size } = parseDigestText(names.action, 'action');
    return {
      spliced: await read(names.spliced),
      result: await call(ActionCache.method.getActionResult, { actionDigest: { hash, sizeBytes: BigInt(size) } }, team),
      origin: (await page('/action', { instance: 'team', digest: names.action })).origin,
      asset: await call(Fetch.method.fetchBlob, { uris: ['urn:sample'] }, team),
      value: (await request(`${server.httpUrl}/kv/sample`, { headers: { authorization: `Bearer ${key}` } })).text,
    };
  };
  return {
    blobs: await Promise.all(names.blobs.map(read)),
    ...(names.action && (await entries())),
    keys: (await call(Access.method.listKeys)).keys.map(({ lastUsedAt: _, ...rest }) => rest),
    revokedKey: (await apiRequest(server, '/builds', { key: names.revokedKey })).status,
    finished: toJson(ExecuteResponseSchema, unpackExecuteResponse(await client.operation(names.finished))),
    queued: await client.stage(names.queued),
    log: String(Buffer.from(await concatChunks(followRemoteLog(client.remote, names.log)))),
    builds: await Promise.all([...names.builds, ...names.runs].map(build)),
    ...(names.logged && { logged: await build(names.logged), causes: (await page('/causes')).causes }),
    ...(names.reported && { reports: await readReports(server, names) }),
    ...(names.reruns && { ci: await readRuns(server, names) }),
    ...(names.scoped && { scopes: await readScopes(server, names) }),
    ...(names.access && { access: await readAccess(server, names) }),
    // A purge's `status` says how far the running servers have got with it.
    purges: { purges: (await call(Builds.method.listPurges)).purges.map(({ status: _, ...rest }) => rest) },
    repos: await call(Repos.method.listRepos),
    secrets: await call(Repos.method.listSecrets, { repo }),
    runs: await page('/repo/runs', { name: repo }),
  };
}

/** A build that has not ended grows older, and is disconnected once its server has stopped. */
function timeless(answer) {
  return JSON.parse(JSON.stringify(answer), (_, value) => {
    if (!['queued', 'running', 'disconnected'].includes(value?.state)) return value;
    const { durationMs: _duration, queuedMs: _queued, ...rest } = value;
    return { ...rest, state: 'unfinished' };
  });
}
