import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { SECOND } from '../../src/lib/units.ts';
import { api, TestBuild } from './builds.ts';
import { ManualClock, NEVER } from './clock.ts';
import { request } from './http.ts';
import { tempDir } from './scope.ts';
import { testWorker } from './workers.ts';

/** A server that audits every action, with one real worker of one slot, and a clock that `until` moves. */
export async function auditedServer(start, { clock = new ManualClock(), hasWorker = true, ...flags } = {}) {
  const server = await start({ audit: 100, clock, limit: { sessionTimeout: NEVER }, ...flags });
  const servers = server.replica && server.replica.httpUrl !== server.httpUrl ? [server, server.replica] : [server];
  if (hasWorker) await testWorker(server.grpcUrl);
  const notes = tempDir();

  const jobs = async () => {
    const [{ queued, running }] = (await api(server, '/cluster')).pools;
    return [...queued, ...running];
  };

  /** Time passes quickly, except while an audit has a job, whose deadlines must not depend on this machine's speed. */
  const until = async (isDone, stepMs = 8 * SECOND) => {
    while (!(await isDone())) {
      clock.advance((await jobs()).some(({ isAudit }) => isAudit) ? 10 : stepMs);
      await sleep(10);
    }
  };

  const settle = async (promise) => {
    let isSettled = false;
    const settled = promise.finally(() => {
      isSettled = true;
    });
    await Promise.all([settled, until(() => isSettled, 10)]);
    return settled;
  };

  /** Executes a build's actions, given by target. A script can tell by `$AGAIN` that it has run before. */
  const execute = async (specs, options) => {
    const build = new TestBuild(server, options);
    const actions = {};
    for (const [target, { run, mnemonic = 'Genrule', ...spec }] of Object.entries(specs)) {
      const note = join(notes, target.split(':').at(-1));
      const script = `AGAIN=$(cat ${note} 2>/dev/null); printf x >> ${note}; ${run}`;
      const client = build.client({ targetId: target, actionMnemonic: mnemonic });
      actions[target] = await client.action({ run: script, outputs: ['out'], ...spec });
      await settle(client.start(actions[target]).then(({ done }) => done));
    }
    await build.end();
    return actions;
  };

  const countRuns = (name) => (existsSync(join(notes, name)) ? readFileSync(join(notes, name)).length : 0);

  /** The sum of one series over the replicas. */
  const metric = async (series) => {
    const pages = await Promise.all(servers.map(({ httpUrl }) => request(`${httpUrl}/metrics`)));
    const lines = pages.flatMap(({ text }) => text.split('\n')).filter((line) => line.startsWith(`${series} `));
    return lines.reduce((sum, line) => sum + Number(line.slice(series.length)), 0);
  };
  const outcomes = (outcome) => metric(`kiln_audits_total{outcome="${outcome}"}`);

  const logged = () => servers.flatMap((each) => each.logged);
  return { server, clock, notes, jobs, until, settle, execute, countRuns, metric, outcomes, logged };
}
