import { addAbortListener } from 'node:events';
import { readdirSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { hasErrno } from '../../../lib/errors.ts';
import { cannotStart, exitCodeOf, kill, spawnFor, statusOf, untilNoneLeft } from './processes.ts';
import type { Launch, Sandbox } from './sandbox.ts';

const BUSY_RETRIES = 20;
const START_FAILURES = {
  ENOENT: 'No such file or directory',
  ENOTDIR: 'Not a directory',
  EACCES: 'Permission denied',
  ENOEXEC: 'Exec format error',
  ELOOP: 'Too many levels of symbolic links',
  ENAMETOOLONG: 'File name too long',
};

/** Runs commands as ordinary processes of the worker's user. It confines nothing. */
export class PlainSandbox implements Sandbox {
  readonly description: string;
  readonly takesImages = false;

  /** `why` says what ruled out a real sandbox. */
  constructor(why: string) {
    this.description = `actions run as plain processes, NOT sandboxed: ${why}`;
  }

  async run(launch: Launch): Promise<number> {
    for (let tries = 0; ; tries++) {
      try {
        return await runOnce(launch);
      } catch (error) {
        const failure = Object.entries(START_FAILURES).find(([name]) => hasErrno(error, name));
        if (failure) throw cannotStart(launch.command.arguments[0], failure[1]);
        // A process forked for another action holds the worker's descriptors, a fresh input's among them, for a moment.
        if (!hasErrno(error, 'ETXTBSY') || tries === BUSY_RETRIES) throw error;
        await setTimeout(5);
      }
    }
  }
}

async function runOnce(launch: Launch): Promise<number> {
  const { command, root, signal } = launch;
  const cwd = join(root, ...command.workingDirectory);
  const child = spawnFor(launch, command.arguments, { cwd, env: Object.fromEntries(command.environment) });
  const { pid } = child;
  if (pid === undefined) return exitCodeOf(child);
  using _abort = addAbortListener(signal, () => kill(-pid));
  const since = statusOf(pid)?.startedAt ?? statusOf(process.pid)?.startedAt ?? 0;
  const exitCode = await exitCodeOf(child);
  kill(-pid);
  await untilNoneLeft(() => {
    const strays = findStrays(launch, pid, since);
    for (const stray of strays) kill(stray);
    return strays.length > 0;
  });
  return exitCode;
}

/**
 * The processes that a command left behind. One that left its process group is known by what it inherited and kept:
 * the action's stdout or stderr, or, once it has no terminal, a working directory inside the action's root.
 */
function findStrays({ root, stdout, stderr }: Launch, group: number, since: number): number[] {
  return processIds().filter((pid) => {
    const status = statusOf(pid);
    if (!status || status.startedAt < since || pid === process.pid) return false;
    const outputs = [linkOf(pid, 'fd/1'), linkOf(pid, 'fd/2')];
    if (status.group === group || outputs.includes(stdout) || outputs.includes(stderr)) return true;
    return !status.hasTerminal && `${linkOf(pid, 'cwd')}/`.startsWith(`${root}/`);
  });
}

function processIds(): number[] {
  return process.platform === 'linux' ? readdirSync('/proc').map(Number).filter(Boolean) : [];
}

function linkOf(pid: number, name: string): string {
  try {
    return readlinkSync(`/proc/${pid}/${name}`);
  } catch {
    return '';
  }
}
