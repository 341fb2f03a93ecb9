import { encodeCaseList } from '../src/builds/tests/case-list.ts';
import { describeConfiguration, getSeriesKey } from '../src/builds/tests/configurations.ts';

/* Makes the rows that recording a build's tests would store, for a benchmark to insert in bulk. */

export const SEEDED_TESTS = 500;
export const SEEDED_CASE = { suite: 'Suite', name: 'case 7' };
export const SEEDED_CONFIGURATION = describeConfiguration({ mnemonic: 'k8-fastbuild', platform: 'k8' }, {});

const CASES = 200;
const ATTEMPT = { run: 1, shard: 1, attempt: 1, isComplete: true, isFallback: false };
const cases = encodeCaseList({
  source: '',
  instances: [''],
  attempts: [ATTEMPT],
  notes: [],
  cases: Array.from({ length: CASES }, (_, index) => ['Suite', `case ${index}`, [[0, 'passed', index]]]),
});

/**
 * Returns the rows of one build, by table. `build` is its row of `kiln_builds`, and `index` its number. Every build runs
 * `//seed:test0`, which has cases, and `count - 1` other tests. One result in 20 is a flake, and one in 50 a failure.
 */
export function createTestRows(build, index, count = 5) {
  const { id, created_at, branch, source_repo: repo, is_ci, instances } = build;
  const { key, name } = SEEDED_CONFIGURATION;
  const results = Array.from({ length: count }, (_, position) => {
    const label = `//seed:test${position === 0 ? 0 : 1 + ((index * 7 + position) % (SEEDED_TESTS - 1))}`;
    const luck = (index * 37 + position * 11) % 100;
    const status = luck < 5 ? 'flaky' : luck < 7 ? 'failed' : 'passed';
    const failedMs = status === 'passed' ? 0 : 1000 + (index % 9000);
    const detail = {
      configuration: name,
      commit: build.source_commit,
      user: build.author,
      attempts: status === 'flaky' ? 2 : 1,
      failedAttempts: status === 'passed' ? 0 : 1,
      durationMs: 1000 + (index % 9000),
      onlyFlaked: status === 'flaky',
      failedCases: status === 'failed' ? [SEEDED_CASE] : [],
      flakyCases: status === 'flaky' ? [SEEDED_CASE] : [],
    };
    return {
      ...{ build: id, series: getSeriesKey(label, repo, key), label, repo, configuration: key, at: created_at },
      ...{ branch, is_ci, instances, status, cached: 0, failed_ms: failedMs, proof_build: '', proof_action: '' },
      flake: status === 'flaky' ? 'retry' : '',
      cost_ms: status === 'flaky' ? failedMs : 0,
      detail: JSON.stringify(detail),
      bytes: 0,
    };
  });
  return {
    kiln_test_results: results,
    kiln_build_items: [{ build: id, kind: 'test-cases', owner: '//seed:test0', name: key, data: cases }],
  };
}
