import type { ChildProcess } from 'node:child_process';
import { addAbortListener } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { hasErrno } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { listProcessIds, readKernelLink } from '../../../lib/linux/kernel-files.ts';
import { DEFAULT_ROOT_PATH } from '../../../protocol/sandbox-settings.ts';
import { buildLauncher, parseLauncherReport } from './launcher.ts';
import {
  findLiveProcess,
  forceKill,
  spawnCommand,
  terminateGroup,
  waitForExitCode,
  waitForProcessesToExit,
} from './processes.ts';
import type { Sandbox, SandboxLaunch } from './sandbox.ts';
import { assertRunsAsWorker, explainStartError, unsupportedError } from './start-errors.ts';

const MAX_ETXTBSY_RETRIES = 20;
const REPORT_FD = 3;

/**
 * Runs commands as ordinary processes of the worker's user, with no isolation. It still kills the processes that they
 * leave running, as far as `findStrays` can find them.
 */
export class PlainSandbox implements Sandbox {
  readonly description: string;
  readonly isolates = false;
  readonly supportsImages = false;
  readonly supportsUsers = false;
  readonly supportsLayers = false;

  /** `reason` says why no real sandbox is in use. */
  constructor(reason: string) {
    this.description = `actions run as plain processes, NOT sandboxed: ${reason}`;
  }

  async run(launch: SandboxLaunch): Promise<number> {
    const { rootPath = DEFAULT_ROOT_PATH } = launch;
    // A command that expects its inputs at another path would read and write the host's files there.
    if (rootPath !== DEFAULT_ROOT_PATH) throw unsupportedError(`an input root at ${rootPath}`, this.description);
    assertRunsAsWorker(launch, this.description);
    for (let tries = 0; ; tries++) {
      try {
        return await runOnce(launch);
      } catch (error) {
        const failure = explainStartError(launch.command.arguments[0], String((error as NodeJS.ErrnoException).code));
        if (failure) throw failure;
        // A process that was just forked for another action briefly holds the worker's file descriptors. If one of them
        // is open for writing on a freshly downloaded executable, running that executable fails with ETXTBSY.
        if (!hasErrno(error, 'ETXTBSY') || tries === MAX_ETXTBSY_RETRIES) throw error;
        await setTimeout(5);
      }
    }
  }
}

async function runOnce(launch: SandboxLaunch): Promise<number> {
  const { command, root, scratch, signal, terminate } = launch;
  const cwd = join(root, ...command.workingDirectory);
  // Node adds the worker's NODE_V8_COVERAGE to a child's environment, unless that has the key.
  const env = { NODE_V8_COVERAGE: undefined, ...Object.fromEntries(command.environment) };
  const reportPath = launch.group?.wrapper && join(scratch, 'report');
  const child = reportPath
    ? spawnLauncher(launch, cwd, reportPath)
    : spawnCommand(launch, command.arguments, { cwd, env });
  const { pid } = child;
  // Without a pid the process did not start, and this call rejects with the reason.
  if (pid === undefined) return waitForExitCode(child);
  // The command leads its own process group, and a negative pid kills that whole group.
  using _abort = addAbortListener(signal, () => forceKill(-pid));
  let terminated: Promise<void> | undefined;
  using _terminate =
    terminate &&
    addAbortListener(terminate, () => {
      terminated = terminateGroup(pid, signal);
    });
  // A process that started before the command cannot be its descendant. If the command has already exited, the worker's
  // own start time serves as the bound.
  const since = findLiveProcess(pid)?.startedAt ?? findLiveProcess(process.pid)?.startedAt ?? 0;
  const exitCode = await waitForExitCode(child);
  await terminated;
  forceKill(-pid);
  await waitForProcessesToExit(() => {
    const strays = findStrays(launch, pid, since);
    for (const stray of strays) forceKill(stray);
    return strays.length > 0;
  });
  const code = reportPath && parseLauncherReport(command, readFileSync(reportPath));
  if (code) throw Object.assign(new Error(`the worker could not start the command: ${code}`), { code });
  return exitCode;
}

/** Starts the command through a launcher, since the shell that joins a control group would change its environment. */
function spawnLauncher(launch: SandboxLaunch, cwd: string, reportPath: string): ChildProcess {
  const path = join(launch.scratch, 'launcher');
  writeFileSync(path, buildLauncher(launch.command, REPORT_FD), { mode: 0o700 });
  using report = openDescriptor(reportPath, 'w');
  return spawnCommand(launch, [path], { cwd, env: {}, extraDescriptors: [report.fd] });
}

/**
 * Finds the processes that a command left running. A process that has left the command's process group is recognised by
 * what it inherited: the action's stdout or stderr or, if it has no terminal, a working directory in the input root.
 */
function findStrays({ root, stdout, stderr }: SandboxLaunch, group: number, since: number): number[] {
  return listProcessIds().filter((pid) => {
    const status = findLiveProcess(pid);
    if (!status || status.startedAt < since || pid === process.pid) return false;
    const outputs = [readKernelLink(`/proc/${pid}/fd/1`), readKernelLink(`/proc/${pid}/fd/2`)];
    if (status.group === group || outputs.includes(stdout) || outputs.includes(stderr)) return true;
    return !status.hasTerminal && `${readKernelLink(`/proc/${pid}/cwd`)}/`.startsWith(`${root}/`);
  });
}
