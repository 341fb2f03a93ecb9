import { setTimeout } from 'node:timers/promises';
import { expect } from 'vitest';
import { concatChunks } from '../../src/lib/bytes.ts';
import { DAY, KiB, MiB, SECOND } from '../../src/lib/units.ts';
import { findDigestFunction } from '../../src/protocol/digest-function.ts';
import { Access } from '../../src/protocol/proto/access.ts';
import { ApiService } from '../../src/protocol/proto/api.ts';
import { Push } from '../../src/protocol/proto/asset.ts';
import { Builds } from '../../src/protocol/proto/builds.ts';
import { ContentAddressableStorage } from '../../src/protocol/proto/reapi.ts';
import { Repos } from '../../src/protocol/proto/repos.ts';
import { Runners } from '../../src/protocol/proto/runs.ts';
import { CasClient } from '../../src/transport/client/cas-client.ts';
import { createRemoteLog, writeRemoteLog } from '../../src/transport/client/log-client.ts';
import { blob } from '../support/blobs.ts';
import { TestBot } from '../support/bot.ts';
import { EventStream, finished, printed, publish, started } from '../support/build-events.ts';
import { buildOf, digestText, TestBuild } from '../support/builds.ts';
import { uploadExecutionLog } from '../support/execution-log.ts';
import { request } from '../support/http.ts';
import { host, repository } from '../support/runs.ts';
import { workflow } from '../support/workflows.ts';
import { storeAccess } from './access-sample.ts';
import { beginRun } from './begin-run.ts';
import { storeInterruptedBuild, storeReportedBuilds } from './report-sample.ts';
import { storeGitHubRepos, storeReruns } from './run-sample.ts';
import { storePurgeOfAll, storeScopes } from './scope-sample.ts';

export const SECRET = 'a secret that must still open';
/** Long enough for a server to compact a build that has ended. Only the making of a fixture waits for it. */
const SETTLING = 12 * SECOND;

/** Stores something of each kind that Kiln keeps. Resolves to the names by which `answersOf` finds them again. */
export async function storeSample(server, { key, hasStore, provider }) {
  const connect = (more) => server.connect({ credentials: { token: key }, ...more });
  const client = connect();
  const revoked = await client.call(Access.method.createKey, { name: 'revoked', role: 'read' });
  await client.call(Access.method.revokeKey, { idOrName: 'revoked' });
  return {
    purgedWithAll: await storePurgeOfAll(client),
    access: await storeAccess(server, client, provider),
    reported: await storeReportedBuilds(server, key),
    ...{ key, revokedKey: revoked.secret, blobs: await storeBlobs(client) },
    ...(hasStore && (await storeEntries(server, connect({ instance: 'team' }), key))),
    ...(await storeBuilds(server, client, key)),
    logged: await buildWithLog(server, key, 'before'),
    ...(await storeJobs(client)),
    reruns: await storeReruns(server, client, key),
    scoped: await storeScopes(server, client, { key, hasStore }),
    github: await storeGitHubRepos(server, client, key),
    ...(await storeWorkflow(client)),
    // This comes last, so that the build is saved before it has been silent for long enough to be compacted.
    interrupted: await storeInterruptedBuild(server, key),
  };
}

/** Makes a build that only its execution log describes, and returns its id. `header` is the contents of its one input. */
export async function buildWithLog(server, key, header) {
  const build = new TestBuild(server, { key });
  const digest = blob(`an action with ${header}`);
  await build
    .client({ targetId: '//:logged', actionMnemonic: 'Compile' })
    .cached(digest)
    .catch(() => {});
  const spawn = { target: '//:logged', mnemonic: 'Compile', args: ['cc'], outputs: { 'logged.o': header }, digest };
  const log = await uploadExecutionLog(build.client(), [
    { ...spawn, inputs: [[{ path: 'logged.h', contents: header }]] },
  ]);
  await publish(server, build.id, [finished(), log], { key });
  return build.id;
}

async function storeBlobs(client) {
  const sized = (size, fn) => blob(Buffer.alloc(size, `a blob of ${size} bytes\n`), fn);
  const blobs = [
    sized(100),
    sized(20 * KiB),
    sized(600 * KiB),
    sized(2 * MiB),
    sized(5 * KiB, findDigestFunction('blake3')),
  ];
  await client.put(...blobs);
  // The second read as zstd makes a copy.
  for (const _ of [1, 2]) await concatChunks(new CasClient(client.remote, { compress: true }).read(blobs[3].digest));
  return blobs.map(({ digest, wire }) => ({ hash: wire.hash, size: digest.size, fn: digest.fn.name }));
}

/** What only the embedded store keeps. */
async function storeEntries(server, client, key) {
  const chunks = ['first', 'second'].map((word) => blob(Buffer.alloc(300 * KiB, word)));
  const [whole, action] = [blob(Buffer.concat(chunks.map(({ data }) => data))), await client.action()];
  await client.put(...chunks);
  await client.call(ContentAddressableStorage.method.spliceBlob, {
    blobDigest: whole.wire,
    chunkDigests: chunks.map(({ wire }) => wire),
  });
  await client.cache(action, {
    outputFiles: [{ path: 'out', digest: whole.wire, isExecutable: true }],
    stdoutRaw: Buffer.from('made'),
  });
  await client.call(Push.method.pushBlob, { uris: ['urn:sample'], blobDigest: chunks[0].wire });
  await request(`${server.httpUrl}/kv/sample`, {
    method: 'PUT',
    body: 'a value',
    headers: { authorization: `Bearer ${key}` },
  });
  return {
    spliced: { hash: whole.digest.hash, size: whole.digest.size, fn: whole.digest.fn.name },
    action: digestText(action),
  };
}

/** Two builds whose requests have been compacted, of which one is purged, and one that is still running. */
async function storeBuilds(server, client, key) {
  const builds = [];
  for (const source of ['before', 'after']) {
    builds.push(await buildOf(server, { '//:same': {}, '//:edited': { inputs: { 'main.c': source } } }, { key }));
    await setTimeout(SETTLING);
  }
  await client.call(Builds.method.purge, { kind: 'invocation', value: builds[1].id });
  const running = new TestBuild(server, { key });
  await new EventStream(server, running.id, { key }).send([started(), printed('Still going\n')]);
  await running.step('//:third');
  await expect.poll(async () => (await running.read('/requests')).rows.length).toBeGreaterThan(0);
  return { builds: [...builds, running].map(({ id }) => id) };
}

async function storeJobs(client) {
  const [bot, stdout] = [await TestBot.join(client, { id: 'worker' }), blob('done\n')];
  await client.put(stdout);
  const ended = await client.start(await client.action({ run: 'echo done' }));
  await bot.finish(await bot.take(), { stdoutDigest: stdout.wire });
  await ended.done;
  const queued = await client.start(await client.action({ run: 'echo later', platform: { pool: 'later' } }));
  const log = await createRemoteLog(client.remote, 'sample');
  await writeRemoteLog(client.remote, log.writeResourceName, {
    offset: 0,
    data: Buffer.from('A line\n'),
    finish: true,
  });
  return { finished: ended.name, queued: queued.name, log: log.name };
}

/** A repository with a secret, a run that has ended and saved a snapshot, and one that waits. Its next poll is a day away. */
async function storeWorkflow(client) {
  const url = await host(repository({ files: workflow({ Test: { run: 'true', triggers: null } }) }));
  const { repo } = await client.call(Repos.method.addRepo, { url, pollMs: DAY });
  await client.call(Repos.method.setSecret, { repo: repo.name, name: 'DEPLOY', value: SECRET });
  const start = async () =>
    (await client.call(ApiService.method.executeWorkflow, { repoUrl: url, branch: 'main', async: true }))
      .actionStatuses[0].invocationId;
  const ended = await start();
  const { bot, lease, assignment } = await beginRun(client);
  await client.call(Runners.method.appendLog, {
    lease: { leaseId: lease.id },
    attempt: assignment.attempt,
    data: Buffer.from('It ran\n'),
  });
  await bot.finish(lease);
  const snapshot = { id: ended, branch: 'main', manifest: digestText(blob('manifest')) };
  await client.call(Runners.method.addSnapshot, { snapshot, credential: assignment.credential });
  const runs = [ended, await start()];
  await setTimeout(SETTLING);
  return { repo: repo.name, runs };
}
