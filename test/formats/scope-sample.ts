import { hash } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { expect } from 'vitest';
import { Access } from '../../src/protocol/proto/access.ts';
import { Fetch, Push } from '../../src/protocol/proto/asset.ts';
import { Runs } from '../../src/protocol/proto/runs.ts';
import { blob } from '../support/blobs.ts';
import { api, buildOf, digestText } from '../support/builds.ts';
import { request, webServer } from '../support/http.ts';
import { purge } from '../support/purges.ts';
import { testBuild } from '../support/test-results.ts';
import { REMOTE_SPEC } from './run-sample.ts';

/* The part of the sample that has cache scopes, and the purge of all results. It began with format 7. */

export const SCOPE = 'user/ana';
export const SCOPED_REPO = 'acme/scoped';
export const SCOPED_POOL = 'scoped';

/** Stores a result, and purges all results. It must come first, so that the rest of the sample is still served. */
export async function storePurgeOfAll(client) {
  const action = await cacheResult(client, 'from before the purge');
  await purge(client, 'all', '');
  // A purge also covers what is written in its own millisecond.
  await setTimeout(5);
  return action;
}

/** Stores the keys of two scopes, and the builds, results and waiting work of one. The other is purged. */
export async function storeScopes(server, admin, { key, hasStore }) {
  const createKey = async (name, scope) =>
    (await admin.call(Access.method.createKey, { name, role: 'write', scope })).secret;
  const keys = { ana: await createKey('ana', SCOPE), bob: await createKey('bob', 'user/bob') };
  const [ana, bob] = [keys.ana, keys.bob].map((token) => server.connect({ credentials: { token } }));

  const steps = { '//:own': { run: 'own' } };
  const wrote = await buildOf(server, steps, { key: keys.ana });
  const hit = await buildOf(server, steps, { key: keys.ana });
  const retried = ['FAILED', { status: 'PASSED', attempt: 2, summary: 'FLAKY' }];
  const options = { key: keys.ana, repo: SCOPED_REPO, metadata: { ROLE: 'CI' }, exit: 0 };
  const tested = await testBuild(server, { '//:claimed': retried }, options);
  await expect.poll(async () => (await api(server, '/tests/flaky', { key })).pendingBuilds, { interval: 500 }).toBe(0);

  const results = {
    own: digestText(wrote.actions[0]),
    purgedEntry: await cacheResult(ana, 'purged by its digest'),
    purgedScope: await cacheResult(bob, 'purged with its scope'),
  };
  await purge(admin, 'entry', `${results.purgedEntry}@${SCOPE}`);
  await purge(admin, 'scope', 'user/bob');

  const action = await ana.action({ run: 'echo scoped', platform: { pool: SCOPED_POOL } });
  const queued = { name: (await ana.start(action)).name, action: digestText(action) };
  const run = await ana.call(Runs.method.startRun, { ...REMOTE_SPEC, platform: { Pool: SCOPED_POOL } });
  return {
    keys,
    builds: { wrote: wrote.id, hit: hit.id, tested: tested.id },
    until: new Date().toISOString().slice(0, 10),
    queued,
    run: run.invocationId,
    ...(hasStore && { results, download: await storeNamedEntries(server, { admin, ana }, { ...keys, admin: key }) }),
  };
}

/** Stores a scope's values and asset, and has the server download a shared asset. Returns the request for that. */
async function storeNamedEntries(server, { admin, ana }, keys) {
  const change = (method, name, key, body) =>
    request(`${server.httpUrl}/kv/${name}`, { method, body, headers: { authorization: `Bearer ${key}` } });
  for (const name of ['replaced', 'deleted']) await change('PUT', name, keys.admin, 'shared');
  await change('PUT', 'replaced', keys.ana, 'scoped');
  await change('DELETE', 'deleted', keys.ana);

  const asset = blob('a scoped asset');
  await ana.put(asset);
  await ana.call(Push.method.pushBlob, { uris: ['urn:scoped'], blobDigest: asset.wire });

  const site = await webServer({ '/archive': 'downloaded' });
  // The blob's digest is not this checksum, so only the asset's entry leads to it.
  const checksum = { name: 'checksum.sri', value: `sha384-${hash('sha384', 'downloaded', 'base64')}` };
  const download = { uris: [`${site.url}/archive`], qualifiers: [checksum] };
  await admin.call(Fetch.method.fetchBlob, download);
  return download;
}

async function cacheResult(client, text) {
  const action = await client.action();
  await client.cache(action, { stdoutRaw: Buffer.from(text) });
  return digestText(action);
}
