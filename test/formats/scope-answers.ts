import { expect } from 'vitest';
import { Access } from '../../src/protocol/proto/access.ts';
import { Fetch } from '../../src/protocol/proto/asset.ts';
import { parseDigestText } from '../../src/protocol/resource-name.ts';
import { TestBot } from '../support/bot.ts';
import { api } from '../support/builds.ts';
import { request } from '../support/http.ts';
import { allPurges, areServed } from '../support/purges.ts';
import { beginRun } from './begin-run.ts';
import { SCOPE, SCOPED_POOL, SCOPED_REPO } from './scope-sample.ts';

const connectWith = (server, token) => server.connect({ credentials: { token } });

/** What a server says of all that scope-sample.ts stored. */
export async function readScopes(server, names) {
  const { key, scoped } = names;
  const { wrote, hit, tested } = scoped.builds;
  const repo = SCOPED_REPO;
  const page = (path, params) => api(server, path, { key, ...params });
  const search = async (search) => (await page('/builds', { search })).rows.map(({ id }) => id);
  const { groups } = await page('/trends', { repo, until: scoped.until, days: 2, zone: 'UTC', split: 'role' });
  return {
    build: await page(`/builds/${wrote}`),
    hits: (await page(`/builds/${hit}/requests`)).rows.filter(({ status }) => status === 'hit'),
    found: { scope: await search(`scope:${SCOPE}`), role: await search('role:scoped-ci') },
    groups,
    test: await page(`/builds/${tested}/target`, { label: '//:claimed' }),
    teamFlakes: (await page('/tests/flaky', { repo })).rows,
    teamHistory: (await page('/tests/history', { repo, label: '//:claimed' })).rows,
    ...(scoped.results && { entries: await readEntries(server, names) }),
  };
}

/** What the action cache gives to each scope, and to a caller that has none. */
async function readEntries(server, { key, purgedWithAll, scoped: { keys, results, download } }) {
  const readAs = async (key) => {
    const client = connectWith(server, key);
    const result = async (digest) => {
      const { cache, fromScope, origin, otherScopes, purges } = await api(server, '/action', { key, digest });
      return { cache, fromScope, origin, otherScopes, purges: purges.map(({ kind }) => kind) };
    };
    const value = async (name) => {
      const headers = { authorization: `Bearer ${key}` };
      const { status, text } = await request(`${server.httpUrl}/kv/${name}`, { headers });
      return status === 200 ? text : status;
    };
    const asset = async (request) => {
      const { blobDigest } = await client.call(Fetch.method.fetchBlob, request);
      return blobDigest ? client.text(blobDigest) : null;
    };
    return {
      own: await result(results.own),
      purgedEntry: await result(results.purgedEntry),
      purgedScope: await result(results.purgedScope),
      purgedWithAll: await result(purgedWithAll),
      values: [await value('replaced'), await value('deleted')],
      assets: [await asset({ uris: ['urn:scoped'] }), await asset(download)],
    };
  };
  const [ana, bob, unscoped] = await Promise.all([keys.ana, keys.bob, key].map(readAs));
  return { ana, bob, unscoped };
}

/** Checks, before a fixture is saved, that its answers have what the sample is meant to store. */
export function expectSampledScopes(answers, { scoped: { builds, run, results } }) {
  expect(answers).toMatchObject({
    build: { scope: SCOPE },
    hits: [{ target: '//:own', fromScope: true }],
    found: { scope: [run, builds.tested, builds.hit, builds.wrote], role: expect.arrayContaining([builds.tested]) },
    groups: [{ name: 'scoped-ci' }],
    teamFlakes: [],
    teamHistory: [],
  });
  if (!results) return;
  const purged = (kind) => ({ cache: 'purged', purges: [kind] });
  const outsideScope = {
    own: { cache: 'absent', otherScopes: [{ scope: SCOPE }] },
    values: ['shared', 'shared'],
    assets: [null, 'downloaded'],
  };
  expect(answers.entries).toMatchObject({
    ana: {
      own: { cache: 'cached', fromScope: true, origin: { caller: 'key:ana', invocation: builds.wrote } },
      purgedEntry: purged('entry'),
      values: ['scoped', 404],
      assets: ['a scoped asset', 'downloaded'],
    },
    bob: { ...outsideScope, purgedScope: purged('scope') },
    unscoped: { ...outsideScope, purgedWithAll: purged('all') },
  });
}

/** Checks that the waiting job's result is cached only in its scope, and that the waiting run acts in that scope. */
export async function expectScopedWorkGoesOn(server, admin, { scoped: { keys, queued, run } }) {
  const ana = connectWith(server, keys.ana);
  const bot = await TestBot.join(admin, { properties: { pool: SCOPED_POOL } });
  await bot.finish(await bot.take());
  expect(await ana.stage(queued.name)).toBe('COMPLETED');
  await expect.poll(() => areServed(ana, toAction(queued.action))).toEqual([true]);
  expect(await areServed(admin, toAction(queued.action))).toEqual([false]);

  const { invocationId, credential } = (await beginRun(admin, { pool: SCOPED_POOL })).assignment;
  expect(invocationId).toBe(run);
  const caller = await connectWith(server, credential).call(Access.method.whoAmI);
  expect(caller).toMatchObject({ name: 'key:ana', role: 'write', scope: SCOPE });
}

/** Takes the latest purge out of the database, as another tool's restore would. Its result must stay hidden. */
export async function expectLostPurgeNoticed({ place, serve, names: { key, scoped } }) {
  const table = 'kiln_purge_records';
  expect(place.queryEach(`delete from ${table} where kind = 'scope' returning id`, table)).toHaveLength(1);
  const server = await serve();
  const bob = connectWith(server, scoped.keys.bob);
  expect(await areServed(bob, toAction(scoped.results.purgedScope))).toEqual([false]);
  expect((await allPurges(connectWith(server, key))).at(-1)).toMatchObject({ kind: 'all', by: 'restore' });
}

function toAction(text) {
  const digest = parseDigestText(text, 'action');
  return { digest, wire: { hash: digest.hash, sizeBytes: BigInt(digest.size) } };
}
