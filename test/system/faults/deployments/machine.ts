import { join } from 'node:path';
import { expectOnly } from '../leftovers.ts';
import { bazelLoad } from '../loads/bazel.ts';
import { runsLoad } from '../loads/runs.ts';
import { keepsEverything } from '../retention.ts';
import { Supervised } from '../supervised.ts';
import { startServers, startWorker } from './common.ts';
import { embeddedFaults, inspectDataFolder } from './embedded.ts';

/** One server with room for everything, so that nothing may be lost. It has a second worker and a runner. */
export async function roomyMachine(run) {
  const [dataDir, runnerDir] = [join(run.folder, 'data'), join(run.folder, 'runner')];
  const deployment = await startServers(run, [['--data-dir', dataDir, '--slots', 1, '--max-size', '100G']]);
  const [server] = deployment.servers;
  const { worker, workDir, faults: workerFaults } = startWorker(run, deployment.grpcUrl);
  const runner = new Supervised(run, 'runner', [
    'runner',
    '--remote',
    deployment.grpcUrl,
    '--work-dir',
    runnerDir,
    '--workspaces',
    'snapshotted',
  ]);
  return {
    ...deployment,
    processes: [server, worker, runner],
    retention: keepsEverything(),
    moreLoads: [bazelLoad, runsLoad],
    faults: [
      ...deployment.faults,
      ...workerFaults,
      ...embeddedFaults(run, server, dataDir),
      { name: 'kill a runner', part: 'runner', kills: true, inject: () => runner.end('SIGKILL') },
    ],
    async inspect() {
      await inspectDataFolder(run, dataDir);
      expectOnly(workDir, 'inputs');
      expectOnly(join(runnerDir, 'live'));
    },
  };
}
