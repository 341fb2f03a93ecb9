import { type ChildProcess, type StdioOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { MARK } from '../../../execution/worker/programs.ts';
import { settlesWithin, systemClock } from '../../../lib/clock.ts';
import { SECOND } from '../../../lib/units.ts';

/* Programs that run beside a container. */

const START_TIMEOUT = 30 * SECOND;

/** It lasts until the container's folder is cleared. `third` is its descriptor 3. */
export function startHelper(
  folder: string,
  [program, ...args]: [string, ...string[]],
  third: 'pipe' | 'ipc',
): ChildProcess {
  const stdio: StdioOptions = ['ignore', 'ignore', 'pipe', third];
  return spawn(program, args, { cwd: '/', detached: true, stdio, env: { PATH: process.env.PATH, [MARK]: folder } });
}

export async function untilReady<T>(helper: ChildProcess, ready: Promise<T>): Promise<T> {
  let said = '';
  helper.stderr?.on('data', (data) => (said = (said + data).slice(-1000)));
  const ended = once(helper, 'close').then(() =>
    Promise.reject(new Error(`${helper.spawnfile} failed: ${said.trim()}`)),
  );
  const first = Promise.race([ready, ended]);
  if (await settlesWithin(systemClock, START_TIMEOUT, first)) return first;
  throw new Error(`${helper.spawnfile} did not start`);
}
