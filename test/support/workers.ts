import { DEFAULT_LIMITS } from '../../src/app/config/limits.ts';
import { startWorker } from '../../src/execution/worker/worker.ts';
import { HOUR, MiB } from '../../src/lib/units.ts';
import { tempDir, thisTest } from './scope.ts';
import { recordingLog } from './server.ts';

/** A real worker in this process, which can therefore have a clock of the test's. */
export async function testWorker(remote, { scope = thisTest, clock, oomKills, ...given } = {}) {
  const settings = {
    ...{ remote, instance: '', slots: 1, properties: [], images: [], workDir: tempDir(scope), cacheSize: MiB },
    ...{ sandbox: { kind: 'none', mounts: [], hidden: [] }, warm: { max: 4, idleMs: HOUR }, limits: DEFAULT_LIMITS },
    ...given,
  };
  const worker = await startWorker(settings, { log: recordingLog().log, clock, oomKills });
  scope.defer(() => worker[Symbol.asyncDispose]());
  return { ...worker, workDir: settings.workDir };
}
