import { type ChildProcess, type StdioOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { OWNER_DIR_VARIABLE } from '../../../execution/worker/programs.ts';
import { settlesWithin, systemClock } from '../../../lib/clock.ts';
import { SECOND } from '../../../lib/units.ts';

/* Starts the programs that support a machine from the host, such as nbdfuse and slirp4netns. */

const START_TIMEOUT_MS = 30 * SECOND;

/**
 * Starts a helper that runs until `removeContainer` kills it. That function finds the helper by `OWNER_DIR_VARIABLE`,
 * which tags it with the container's directory. `fd3` is the kind of the helper's file descriptor 3.
 */
export function startHelperProcess(
  bundleDir: string,
  [program, ...args]: [string, ...string[]],
  fd3: 'pipe' | 'ipc',
): ChildProcess {
  const stdio: StdioOptions = ['ignore', 'ignore', 'pipe', fd3];
  return spawn(program, args, {
    cwd: '/',
    detached: true,
    stdio,
    env: { PATH: process.env.PATH, [OWNER_DIR_VARIABLE]: bundleDir },
  });
}

/** Waits for `ready`. Throws if the helper exits first, with the end of its stderr, or if it takes too long. */
export async function waitForHelper<T>(helper: ChildProcess, ready: Promise<T>): Promise<T> {
  let stderr = '';
  helper.stderr?.on('data', (data) => (stderr = (stderr + data).slice(-1000)));
  const exited = once(helper, 'close').then(() =>
    Promise.reject(new Error(`${helper.spawnfile} failed: ${stderr.trim()}`)),
  );
  const readyOrExited = Promise.race([ready, exited]);
  if (await settlesWithin(systemClock, START_TIMEOUT_MS, readyOrExited)) return readyOrExited;
  throw new Error(`${helper.spawnfile} did not start within ${START_TIMEOUT_MS / SECOND}s; this limit is fixed`);
}
