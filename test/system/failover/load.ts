import { setTimeout } from 'node:timers/promises';
import { expect } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { executeRemotely } from '../../../src/transport/client/execution-client.ts';
import { blob, expectBytes } from '../../support/blobs.ts';
import { thisTest } from '../../support/scope.ts';

/** Resolves to a call's result, or to undefined if it is NOT_FOUND. */
const unlessMissing = (call) =>
  call.catch((error) => (error.code === Code.NOT_FOUND ? undefined : Promise.reject(error)));

/** Repeats a call for as long as it is UNAVAILABLE, as a build tool would. */
async function whenAvailable(call) {
  for (;;) {
    try {
      return await call();
    } catch (error) {
      if (error.code !== Code.UNAVAILABLE) throw error;
      await setTimeout(50);
    }
  }
}

/** Stores a new output and a result that names it. */
export async function writeResult(client) {
  const [action, output] = [blob(20), blob(2000)];
  await client.put(output);
  await client.cache(action, { outputFiles: [{ path: 'out', digest: output.wire }] });
  return { action, output };
}

/** Returns false for a miss. A hit must have the very output that was written. */
export async function isHit(client, { action, output }) {
  const result = await unlessMissing(client.cached(action));
  if (result) expectBytes(await client.bytes(result.outputFiles[0].digest), output.data);
  return result !== undefined;
}

/**
 * Writes and reads results and runs jobs through every client until it is stopped, with no retries inside a call. It
 * keeps what was acknowledged. Any failure but UNAVAILABLE, and any miss of a result in `durable`, fails the test. A
 * write that begins once `isPastFailure` is set must be durable.
 */
export function startLoad(clients) {
  const load = { written: [], durable: [], jobs: [], isPastFailure: false, unavailableCount: 0, longestGapMs: 0 };
  let isStopped = false;
  let failure;
  let writtenAt = performance.now();
  let turn = 0;
  const steps = {
    async write(client) {
      const { isPastFailure } = load;
      const entry = await writeResult(client);
      load.written.push(entry);
      if (isPastFailure) load.durable.push(entry);
      load.longestGapMs = Math.max(load.longestGapMs, performance.now() - writtenAt);
      writtenAt = performance.now();
    },
    async read(client) {
      if (load.durable.length > 0) expect(await isHit(client, load.durable[turn++ % load.durable.length])).toBe(true);
    },
    async execute(client) {
      const text = `job ${turn++}`;
      const action = await client.action({ run: `sleep 0.05; echo ${text}` });
      const job = { action, text };
      load.jobs.push(job);
      job.response = await runToEnd(client, action);
    },
  };
  const repeat = async (step, client) => {
    while (!isStopped) {
      await step(client).catch((error) => {
        if (error.code === Code.UNAVAILABLE) load.unavailableCount++;
        else failure ??= error;
      });
      await setTimeout(25);
    }
  };
  const loops = Promise.all(clients.flatMap((client) => Object.values(steps).map((step) => repeat(step, client))));
  thisTest.defer(() => {
    isStopped = true;
  });
  const countEnded = () => load.jobs.filter(({ response }) => response).length;
  return Object.assign(load, {
    /** Waits until more results have been written and more jobs have ended. */
    async advance() {
      const [written, ended] = [load.written.length + 10, countEnded() + 2 * clients.length];
      await expect
        .poll(() => failure ?? (load.written.length >= written && countEnded() >= ended), { timeout: 200_000 })
        .toBeTruthy();
      if (failure) throw failure;
    },
    async stop() {
      isStopped = true;
      await loops;
      if (failure) throw failure;
    },
  });
}

/**
 * Follows a job as Bazel does: it resumes a broken stream, and calls Execute again if the operation has been lost. If
 * the action itself has been lost, it ends with that status, at which Bazel would upload it again.
 */
async function runToEnd(client, action) {
  const patient = Object.assign(Object.create(client.remote), { retry: { ...client.remote.retry, retries: 1000 } });
  for (;;) {
    const response = await unlessMissing(executeRemotely(patient, action.digest)).catch((error) =>
      error.code === Code.FAILED_PRECONDITION ? { status: error } : Promise.reject(error),
    );
    if (response) return response;
  }
}

/** Checks all that the load was told, through each client. Returns how many results the failover lost. */
export async function checkAcknowledged(load, clients) {
  let lostCount = 0;
  for (const [index, entry] of load.written.entries()) {
    const hit = await whenAvailable(() => isHit(clients[index % clients.length], entry));
    if (load.durable.includes(entry)) expect(hit).toBe(true);
    if (!hit) lostCount++;
  }
  for (const { response, text } of load.jobs) {
    if (response.status?.code) {
      expect(response.status.code).toBe(Code.FAILED_PRECONDITION);
      continue;
    }
    const stdout = await unlessMissing(whenAvailable(() => clients[0].text(response.result.stdoutDigest)));
    expect([`${text}\n`, undefined]).toContain(stdout);
  }
  return lostCount;
}

/** Prints what docs/failover.md reports. No test depends on these times. */
export function reportOutage(name, load, lostCount) {
  if (!process.env.KILN_TEST_FULL) return;
  const { longestGapMs, written, jobs, unavailableCount } = load;
  const counts = `${written.length} results (${lostCount} lost), ${jobs.length} jobs, ${unavailableCount} calls UNAVAILABLE`;
  console.log(`${name}: no write for ${Math.round(longestGapMs)} ms; ${counts}`);
}
