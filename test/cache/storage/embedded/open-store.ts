import { cpSync } from 'node:fs';
import { writeBlobs } from '../../../../src/cache/storage/blob-store.ts';
import { openEmbeddedStore } from '../../../../src/cache/storage/embedded/embedded-store.ts';
import { createTelemetry } from '../../../../src/lib/telemetry/telemetry.ts';
import { HOUR, MiB } from '../../../../src/lib/units.ts';
import { blob } from '../../../support/blobs.ts';
import { ManualClock } from '../../../support/clock.ts';
import { tempDir, thisTest } from '../../../support/scope.ts';
import { recordingLog } from '../../../support/server.ts';

export async function openStore({
  path = tempDir(),
  maxSize = 16 * MiB,
  clock = new ManualClock(),
  multiProcess,
} = {}) {
  const { log, logged } = recordingLog();
  const telemetry = createTelemetry(log);
  const store = await openEmbeddedStore({ path, maxSize, retentionMs: 3 * HOUR, clock, telemetry, multiProcess });
  const close = () => store[Symbol.asyncDispose]();
  thisTest.defer(close);
  const metric = async (name) => Number((await telemetry.metrics.render()).split(`\n${name} `)[1].split('\n')[0]);
  const has = async ({ digest }) => (await store.blobs.findMissing([digest])).length === 0;
  const put = (...blobs) => writeBlobs(store.blobs, blobs);
  const fill = async (count, size) => {
    const blobs = Array.from({ length: count }, () => blob(size));
    for (const each of blobs) await put(each);
    return blobs;
  };
  return { ...store, path, maxSize, clock, logged, close, metric, has, put, fill };
}

/**
 * Returns a copy of an open store, as a kill would leave it. The copy is synchronous, so the store takes no further
 * step meanwhile, but one that is in the thread pool may remove a file under it.
 */
export function imageAfterKill({ path, maxSize, clock }) {
  for (;;) {
    try {
      const copy = tempDir();
      cpSync(path, copy, { recursive: true });
      return { path: copy, maxSize, clock };
    } catch (error) {
      if (error.code !== 'ENOENT') throw error;
    }
  }
}
