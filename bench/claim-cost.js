// What claiming a job costs with 100,000 queued, against 1,000. The two queues take turns.
// With no argument it uses SQLite. Given the URL of an empty PostgreSQL database, it uses that.
import { DEFAULT_LIMITS } from '../dist/app/config/limits.js';
import { claimJobs } from '../dist/execution/scheduler/claims.js';
import { JobQueue } from '../dist/execution/scheduler/queue.js';
import { toRequester } from '../dist/execution/scheduler/requester.js';
import { EXECUTION_SCHEMA } from '../dist/execution/scheduler/tables.js';
import { forEachConcurrently } from '../dist/lib/async/batches.js';
import { systemClock } from '../dist/lib/clock.js';
import { migrate } from '../dist/lib/db/migrations.js';
import { openPostgres } from '../dist/lib/db/postgres.js';
import { openSqlite } from '../dist/lib/db/sqlite.js';
import { createLogger } from '../dist/lib/telemetry/log.js';
import { computeDigest } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { judge, scratchDirectory } from './server.js';

const ROUNDS = 500;
const PLATFORMS = ['[]', '[["OSFamily","linux"]]', '[["OSFamily","macos"]]'];
const [url] = process.argv.slice(2);
const log = createLogger('error');

/** In PostgreSQL each queue has a schema of its own, so that the short one's table is short. */
async function open(name) {
  if (!url) return openSqlite(`${scratchDirectory()}/queue.sqlite`);
  const timeouts = { connectTimeoutMs: 5000, poolTimeoutMs: 60_000, lockTimeoutMs: 5000 };
  const inSchema = `${url}${url.includes('?') ? '&' : '?'}options=-csearch_path%3D${name}`;
  const database = openPostgres({ url: inSchema, poolSize: 8, maxConnections: 8, ...timeouts }, log);
  await database.query.schema.createSchema(name).execute();
  return database;
}

async function queueOf(length) {
  const database = await open(`queue_of_${length}`);
  const db = await migrate(database, EXECUTION_SCHEMA);
  const limits = { ...DEFAULT_LIMITS, queueLength: 2 * length };
  const metrics = { recordLease() {} };
  const scheduler = { db, pool: '', limits, clock: systemClock, log, metrics };
  const queue = new JobQueue(scheduler);
  let count = 0;
  const submit = () => {
    const action = Buffer.from(String(count++));
    const job = {
      key: { instance: '', digest: computeDigest(SHA256, action) },
      action,
      timeoutMs: 1000,
      tool: '',
      mergeable: true,
    };
    const requester = toRequester({ toolInvocationId: `build ${count % 20}` }, 'bench');
    return queue.submit({ ...job, platform: PLATFORMS[count % 3], priority: count % 2 }, requester);
  };
  await forEachConcurrently(Array(length), 8, submit);
  const session = { id: 'session', bot_id: 'bot', properties: PLATFORMS[1] };
  const claim = () =>
    db.transaction((tx) => claimJobs(scheduler, tx, { session, count: 1, excludedJobIds: new Set() }), { sync: false });
  return { length, database, submit, claim, times: [] };
}

const queues = [await queueOf(1000), await queueOf(100_000)];
for (let round = 0; round < ROUNDS; round++) {
  for (const { submit, claim, times } of queues) {
    await submit();
    const start = performance.now();
    if ((await claim()).jobs.length !== 1) throw new Error('nothing was claimed');
    times.push(performance.now() - start);
  }
}
const [short, long] = queues.map(({ length, times }) => {
  const median = times.sort((a, b) => a - b)[ROUNDS / 2];
  console.log(`${length} queued: p50 ${median.toFixed(2)} ms`);
  return median;
});
await Promise.all(queues.map(({ database }) => database[Symbol.asyncDispose]()));
judge(long / short <= 2, `the ratio of the medians is ${(long / short).toFixed(2)}, and should be at most 2`);
