import { scrape } from '../../support/http.ts';

/** What a server has counted since it started. */
export async function trafficOf(server) {
  const samples = Object.entries(await scrape(server));
  const sum = (metric, ...labels) =>
    samples
      .filter(([name]) => name.startsWith(`kiln_${metric}{`) && labels.every((label) => name.includes(label)))
      .reduce((total, [, value]) => total + value, 0);
  return {
    jobs: sum('jobs_finished_total'),
    hits: (cache) => sum('cache_lookups_total', `cache="${cache}"`, 'outcome="hit"'),
    calls: (method) => sum('requests_total', `/${method}"`, 'code="OK"'),
    bytes: (method) => sum('transferred_bytes_total', `/${method}"`),
    /** The calls that ended in anything but success or a miss. */
    refusals: samples.flatMap(([name]) =>
      /^kiln_requests_total.*code="(?!OK|NOT_FOUND|CANCELLED)/.test(name) ? name : [],
    ),
  };
}
