// Compares the time to claim a job from a queue of 100,000 with that from a queue of 1,000. The two queues alternate.
// With no argument it uses SQLite. Given the URL of an empty PostgreSQL database, it uses that.
import { create } from '@bufbuild/protobuf';
import { DEFAULT_LIMITS } from '../dist/app/config/limits.js';
import { toRequester } from '../dist/execution/scheduler/requester.js';
import { createJobStore } from '../dist/execution/scheduler/store/job-store.js';
import { EXECUTION_SCHEMA, type ExecutionTables } from '../dist/execution/scheduler/tables.js';
import { forEachConcurrently } from '../dist/lib/async/batches.js';
import { systemClock } from '../dist/lib/clock.js';
import { migrate } from '../dist/lib/db/migrations.js';
import { openPostgres } from '../dist/lib/db/postgres.js';
import { openSqlite } from '../dist/lib/db/sqlite.js';
import { createLogger } from '../dist/lib/telemetry/log.js';
import { computeDigest, formatDigest } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { RequestMetadataSchema } from '../dist/protocol/proto/reapi.js';
import { printVerdict } from './report.ts';
import { createScratchDirectory } from './server.ts';
import { median } from './statistics.ts';

const ROUNDS = 500;
const LINUX = '[["OSFamily","linux"]]';
const PLATFORMS = ['[]', LINUX, '[["OSFamily","macos"]]'];
const BOT = {
  botId: 'bot',
  isAcceptingWork: true,
  isTerminating: false,
  worker: { properties: LINUX, capacity: 1, holds: 0 },
  leases: [],
} as const;
const [url] = process.argv.slice(2);
const log = createLogger('error');

/** In PostgreSQL each queue has its own schema, so that the short queue's table is small. */
async function openDatabase(name: string) {
  if (!url) return openSqlite(`${createScratchDirectory()}/queue.sqlite`);
  const timeouts = { connectTimeoutMs: 5000, poolTimeoutMs: 60_000, lockTimeoutMs: 5000 };
  const inSchema = `${url}${url.includes('?') ? '&' : '?'}options=-csearch_path%3D${name}`;
  const database = openPostgres({ url: inSchema, poolSize: 8, maxConnections: 8, ...timeouts }, log);
  await database.query.schema.createSchema(name).execute();
  return database;
}

async function createQueue(length: number) {
  const database = await openDatabase(`queue_of_${length}`);
  const db = await migrate<ExecutionTables>(database, EXECUTION_SCHEMA);
  const limits = { ...DEFAULT_LIMITS, queueLength: 2 * length };
  const settings = { pool: '', watcher: 'bench', limits, browserUrl: undefined, fixedFleet: false };
  const store = createJobStore({ db, clock: systemClock, emit() {} }, settings);
  const session = await store.openBotSession('', BOT);
  let count = 0;
  const submit = async () => {
    const action = Buffer.from(String(count++));
    const job = {
      key: { instance: '', action_digest: formatDigest(computeDigest(SHA256, action)), cache_scope: null },
      action,
      platform: PLATFORMS[count % PLATFORMS.length] as string,
      priority: count % 2,
      timeoutMs: 1000,
      mergeable: true,
      lookedUpAt: undefined,
      needsWatcher: false,
    };
    const metadata = create(RequestMetadataSchema, { toolInvocationId: `build ${count % 20}` });
    await store.submitJob(job, toRequester(metadata, 'bench'));
  };
  await forEachConcurrently(Array(length), 8, submit);
  const claim = () =>
    store.pollForLeases({ session, leases: [], mayClaim: true, reservations: { jobIds: [], lastAnnouncedId: '' } });
  const times: number[] = [];
  return { length, database, store, submit, claim, times };
}

const short = await createQueue(1000);
const long = await createQueue(100_000);
const queues = [short, long];
for (let round = 0; round < ROUNDS; round++) {
  for (const { store, submit, claim, times } of queues) {
    await submit();
    const start = performance.now();
    const [job] = (await claim()).offered;
    times.push(performance.now() - start);
    if (!job) throw new Error('nothing was claimed');
    await store.completeLease(job, { outcome: 'success', response: new Uint8Array(0) });
  }
}
for (const { length, times } of queues) console.log(`${length} queued: p50 ${median(times).toFixed(2)} ms`);
await Promise.all(queues.map(({ database }) => database[Symbol.asyncDispose]()));
const ratio = median(long.times) / median(short.times);
printVerdict(ratio <= 2, `the ratio of the medians is ${ratio.toFixed(2)}, and should be at most 2`);
