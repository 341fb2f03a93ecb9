import { expect } from 'vitest';
import { api } from '../support/builds.ts';
import { waitForTrends } from '../support/trends.ts';

/** Checks that builds from before format 5 are found by the list's terms, and are counted in trends. It moves the clock. */
export async function expectBackfilled(server, clock, { key, builds, runs, repo }) {
  const search = async (search) => (await api(server, '/builds', { key, search })).rows.map(({ id }) => id);
  expect(await search('branch:main role:developer')).toEqual([builds[1], builds[0]]);
  expect(await search('command:build')).toEqual([builds[2]]);
  expect(await search(`repo:${repo} role:ci kind:run`)).toEqual([runs[1], runs[0]]);
  expect(await search('host:runner command:workflow')).toContain(runs[0]);

  const total = { builds: 2, succeeded: 2, hits: 1, misses: 3, timedBuilds: 0 };
  const trends = await waitForTrends(server, clock, { total }, { key, branch: 'main' });
  expect(trends.total).not.toHaveProperty('savedMs');
  await waitForTrends(server, clock, { total: { succeeded: 1 } }, { key, kind: 'run', repo, role: 'ci' });
}
