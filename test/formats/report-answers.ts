import { expect } from 'vitest';
import { api, apiRequest } from '../support/builds.ts';
import { SAMPLE_REPO } from './report-sample.ts';

const SEARCHES = ['role:ci', 'role:developer', 'command:test', 'host:laptop', 'user:ana', 'branch:change'];

/** What a server says of the builds of report-sample.ts. The fields that follow the present time are left out. */
export async function readReports(server, { key, reported, interrupted }) {
  const { slow, passing, failing, until } = reported;
  const repo = SAMPLE_REPO;
  const page = (path, params) => api(server, path, { key, ...params });
  const search = async (term) => (await page('/builds', { search: `repo:${repo} ${term}` })).rows.map(({ id }) => id);
  const { from: _, ...flaky } = await page('/tests/flaky', { repo });
  const { days, total, points, groups } = await page('/trends', { repo, until, days: 2, zone: 'UTC', split: 'role' });
  return {
    build: await page(`/builds/${slow}`),
    timeline: await page(`/builds/${slow}/timeline`),
    errors: await page(`/builds/${slow}/errors`),
    unbuilt: await page(`/builds/${slow}/target`, { label: '//:unbuilt' }),
    timing: await page(`/builds/${slow}/timing`),
    trace: await page(`/builds/${slow}/timing/trace`),
    retried: await page(`/builds/${passing}/target`, { label: '//:retried' }),
    cases: await page(`/builds/${passing}/test-cases`, { label: '//:retried' }),
    verdicts: await page(`/builds/${failing}/test-verdicts`, { label: '//:cart' }),
    history: await page('/tests/history', { repo, label: '//:cart', suite: 'Suite', name: 'pays' }),
    flaky,
    trends: { days, total, points, groups },
    found: Object.fromEntries(await Promise.all(SEARCHES.map(async (term) => [term, await search(term)]))),
    interrupted: {
      actions: (await page(`/builds/${interrupted}/timeline`)).actions,
      log: (await apiRequest(server, `/builds/${interrupted}/log`, { key })).text,
    },
  };
}

/** Checks that the answers hold what the sample is there for, so that no fixture is saved with empty ones. */
export function expectSampledReports(reports, { reported: { slow, passing, failing } }) {
  const withSegments = (state, ...segments) =>
    expect.objectContaining({
      state,
      segments: expect.arrayContaining(segments.map((segment) => expect.objectContaining(segment))),
    });
  const remote = withSegments('ran-remotely', { phase: 'queue' }, { phase: 'run', durationMs: 70 });
  expect(reports).toMatchObject({
    build: { failedToBuild: 1 },
    timeline: {
      actions: [
        withSegments('ran-locally', { phase: 'run', durationMs: 1200 }),
        withSegments('failed', { phase: 'run', durationMs: 700 }),
        remote,
        { state: 'hit' },
      ],
      tests: [{ state: 'test-passed', startMs: 3000 }],
    },
    errors: { rows: [{ label: '//:broken' }] },
    unbuilt: { failure: { problems: [{ message: 'undefined symbol' }] } },
    timing: { profileStatus: 'read', criticalPath: { durationMs: 4000 } },
    cases: { counts: { flaky: 1, passed: 1 } },
    verdicts: { verdicts: [{ kind: 'new', baseline: { build: passing } }] },
    history: { rows: [{ case: { message: { summary: 'declined' } } }, { case: { status: 'passed' } }] },
    flaky: { rows: [{ label: '//:retried', costMs: 4000 }] },
    trends: {
      total: { builds: 3, failed: 2, executions: 1, savedMs: 70 },
      groups: [{ name: 'developer' }, { name: 'ci' }],
    },
    found: { 'role:ci': [passing], 'command:test': [failing, passing], 'host:laptop': [slow] },
    interrupted: { actions: [remote], log: 'Using ' },
  });
}
