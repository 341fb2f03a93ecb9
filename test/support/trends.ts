import { expect } from 'vitest';
import { bazelEvent, publish } from './build-events.ts';
import { api } from './builds.ts';

/** Publishes a build that lasted `seconds` by its client's clock. The other fields are its `--build_metadata`. */
export function publishTimedBuild(server, id, { seconds, code = 0, command = 'build', ...metadata }, options) {
  const events = [
    bazelEvent('started', { command, startTimeMillis: 1000n }),
    bazelEvent('buildMetadata', { metadata: Object.entries(metadata).map(([key, value]) => ({ key, value })) }),
    bazelEvent('finished', { exitCode: { code }, finishTimeMillis: BigInt(1000 + seconds * 1000) }),
  ];
  return publish(server, id, events, options);
}

/** Moves the clock on until the trends match `expected`, and returns them. */
export async function waitForTrends(server, clock, expected, params) {
  await clock.advanceUntil(expect.poll(() => api(server, '/trends', params)).toMatchObject(expected), 1000);
  return api(server, '/trends', params);
}
