// Starts runners for the benchmarks. However a benchmark ends, their containers and mounts end with it.
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { realpathSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { createScratchDirectory, KILN_PROGRAM, type ServerProcess, spawnServer } from './server.ts';

/** An exit listener cannot wait for a promise, so it runs this in a child process. */
const CLEANUP_SCRIPT = `
import { removeAllContainers } from '${new URL('../dist/ci/runner/container/cleanup.js', import.meta.url)}';
await removeAllContainers(process.argv[1]);`;

/** Runs `kiln runner` with containers, in a new work directory. */
export async function startRunnerProcess({ port }: ServerProcess): Promise<{ stop(): Promise<unknown> }> {
  const workDir = realpathSync(createScratchDirectory());
  // This listener runs after the one that kills the runner, and before the one that removes the directory.
  process.prependOnceListener('exit', () => {
    spawnSync(process.execPath, ['--input-type=module', '--eval', CLEANUP_SCRIPT, workDir], { stdio: 'inherit' });
  });
  const flags = ['--json', '--log-level', 'warn', '--workspaces', 'snapshotted', '--work-dir', workDir];
  const child = spawnServer(
    [process.execPath, KILN_PROGRAM, 'runner', '--remote', `127.0.0.1:${port}`, ...flags],
    ['ignore', 'pipe', 'inherit'],
  );
  const exited = once(child, 'exit');
  const line = child.stdout && (await createInterface(child.stdout)[Symbol.asyncIterator]().next()).value;
  if (!line) throw new Error('the runner did not start');
  return {
    stop() {
      child.kill();
      return exited;
    },
  };
}
