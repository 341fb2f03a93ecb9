import { randomBytes, randomUUID } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { expect } from 'vitest';
import { Teardown } from '../../../src/lib/async/teardown.ts';
import { blob } from '../../support/blobs.ts';
import { bazelEvent, END, EventStream, finished, printed, started } from '../../support/build-events.ts';
import { kiln } from '../../support/processes.ts';
import { repository } from '../../support/runs.ts';
import { isRetryable } from '../faults/loads/refusals.ts';

export const LOAD_REPO = 'acme/shop';

/**
 * Keeps a fleet busy, as clients that retry do. `done` lists what was acknowledged, by kind. `user` is the program that
 * runs `kiln remote`, and `pushAndWait` has a workflow run.
 */
export function startLoad({ fleet, client, key, user, pushAndWait }) {
  const repo = repository();
  const steps = {
    async jobs() {
      const text = randomUUID();
      const { status, result, stdout } = await client.run({ run: 'sleep 0.2; cat in', inputs: { in: text } });
      expect({ code: status?.code ?? 0, exitCode: result?.exitCode, stdout }).toEqual({
        code: 0,
        exitCode: 0,
        stdout: text,
      });
      return text;
    },
    async results() {
      const [action, output] = [await client.action(), blob(randomBytes(5000))];
      await client.put(output);
      await client.cache(action, { outputFiles: [{ path: 'out', digest: output.wire }] });
      return { action, output };
    },
    builds: () => sendBuild(fleet, key),
    async runs() {
      const text = `${randomUUID()}\n`;
      repo.write({ 'a.txt': text });
      await using scope = new Teardown();
      const args = ['remote', '--remote', fleet.grpcUrl, '--api-key', key, '--script', 'sleep 1; cat a.txt'];
      expect(await kiln(args, { scope, user, cwd: repo.path }).exited).toMatchObject({ code: 0, stdout: text });
      return text;
    },
    workflows: pushAndWait,
  };
  const done = Object.fromEntries(Object.keys(steps).map((kind) => [kind, []]));
  let isStopping = false;
  const lanes = ['jobs', 'jobs', 'jobs', ...Object.keys(steps)].map(async (kind) => {
    while (!isStopping) {
      done[kind].push(await steps[kind]());
      await setTimeout(100);
    }
  });
  const ended = Promise.all(lanes).finally(() => (isStopping = true));
  ended.catch(() => {});
  return {
    done,
    /** Waits until each kind of work has been done once more. It rejects if any has failed. */
    async progress() {
      const counts = Object.entries(done).map(([kind, { length }]) => [kind, length]);
      const listWaiting = () => (isStopping ? [] : counts.filter(([kind, length]) => done[kind].length === length));
      await expect.poll(listWaiting, { timeout: 180_000 }).toEqual([]);
      if (isStopping) await ended;
    },
    stop() {
      isStopping = true;
      return ended;
    },
  };
}

/** Sends a build's events as Bazel does, going on from the first that was not acknowledged. */
async function sendBuild(fleet, key) {
  const id = randomUUID();
  const metadata = bazelEvent('buildMetadata', {
    metadata: [{ key: 'REPO_URL', value: `https://github.com/${LOAD_REPO}` }],
  });
  const events = [started(), metadata, printed(`the log of ${id}\n`), finished(), END];
  for (let sent = 0; sent < events.length; await setTimeout(100)) {
    await using scope = new Teardown();
    const stream = Object.assign(new EventStream(fleet, id, { key, scope }), { next: sent + 1 });
    try {
      while (sent < events.length && (await stream.send([events[sent]]))[0] === sent + 1) sent++;
    } catch (error) {
      if (!isRetryable(error)) throw error;
    }
  }
  return id;
}
