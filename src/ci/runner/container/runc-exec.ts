import { randomUUID } from 'node:crypto';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { OWNER_DIR_VARIABLE, type SuperviseOptions, superviseProcess } from '../../../execution/worker/programs.ts';
import { forceKill } from '../../../execution/worker/sandbox/processes.ts';
import { SECOND } from '../../../lib/units.ts';

/** How long an aborted command may take to start. It cannot be killed before that, since its pid is not known. */
const START_TIMEOUT_MS = 5 * SECOND;
const POLL_INTERVAL_MS = 5;

/**
 * Runs a process in a running container, and returns its exit code. If the signal aborts, this kills the process's
 * group and throws. To kill only runc would leave the process running.
 */
export async function execInContainer(
  { bundleDir, id }: { bundleDir: string; id: string },
  processSpec: object,
  options: SuperviseOptions,
): Promise<number> {
  const { signal } = options;
  signal.throwIfAborted();
  // The process spec goes in a private file, because other users of the host could read a secret in an argument.
  const spec = join(bundleDir, `process-${randomUUID()}.json`);
  const pidFile = `${spec}.pid`;
  writeFileSync(spec, JSON.stringify(processSpec), { mode: 0o600 });
  const runc = new AbortController();
  const stop = async (): Promise<void> => {
    const deadline = performance.now() + START_TIMEOUT_MS;
    while (!existsSync(pidFile) && !runc.signal.aborted && performance.now() < deadline)
      await setTimeout(POLL_INTERVAL_MS);
    // runc starts the process in a session of its own, so its pid is also that of its group.
    if (existsSync(pidFile)) forceKill(-Number(readFileSync(pidFile, 'utf8')));
    runc.abort(signal.reason);
  };
  const onAbort = (): void => void stop();
  signal.addEventListener('abort', onAbort);
  try {
    const code = await superviseProcess(
      ['runc', '--root', join(bundleDir, 'runc'), 'exec', '--process', spec, '--pid-file', pidFile, id],
      // The variable tags the process, so that it can be found and killed if the runner crashes.
      { env: { PATH: process.env.PATH, [OWNER_DIR_VARIABLE]: bundleDir } },
      { ...options, signal: runc.signal },
    );
    signal.throwIfAborted();
    return code;
  } finally {
    signal.removeEventListener('abort', onAbort);
    runc.abort();
    for (const path of [spec, pidFile]) rmSync(path, { force: true });
  }
}
