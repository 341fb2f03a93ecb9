import { expect } from 'vitest';
import { COMPACTION_DELAY } from '../../src/builds/analysis/backlog.ts';
import { api } from '../support/builds.ts';

/** Checks that builds from before format 5 are found by the list's terms, and are counted in trends. It moves the clock. */
export async function expectBackfilled(server, clock, { key, builds, runs, repo }) {
  const search = async (search) => (await api(server, '/builds', { key, search })).rows.map(({ id }) => id);
  expect(await search('branch:main role:developer')).toEqual([builds[1], builds[0]]);
  expect(await search('command:build')).toEqual([builds[2]]);
  expect(await search(`repo:${repo} role:ci kind:run`)).toEqual([runs[1], runs[0]]);
  expect(await search('host:runner command:workflow')).toContain(runs[0]);

  // A clock that raced would run each of the server's periodic tasks many times over, beside the work that is awaited.
  const waitForTotal = (total, params) => {
    const read = async () => (await api(server, '/trends', { key, ...params })).total;
    return clock.advanceUntil(expect.poll(read, { interval: 100 }).toMatchObject(total), 20).then(read);
  };
  clock.advance(COMPACTION_DELAY);
  const total = await waitForTotal({ builds: 2, succeeded: 2, hits: 1, misses: 3, timedBuilds: 0 }, { branch: 'main' });
  expect(total).not.toHaveProperty('savedMs');
  await waitForTotal({ succeeded: 1 }, { kind: 'run', repo, role: 'ci' });
}
