import { readFileSync } from 'node:fs';
import { getSystemErrorName } from 'node:util';
import { parseCallResults, SyscallProgram } from '../../../lib/linux/syscall-program.ts';
import { KiB, MiB } from '../../../lib/units.ts';
import type { SandboxLaunch } from './sandbox.ts';

/*
 * The launcher is the first program in a bubblewrap sandbox. It is built for one command, and replaces itself with that
 * command. Bubblewrap cannot start the command itself, because it always overwrites PWD and takes at most 9000
 * arguments. Nor can a shell or `env`, which add variables, drop odd names, and may be absent from an image.
 */

const F_SETFD = 2;
const FD_CLOEXEC = 1;
const LAST_DESCRIPTOR = 0xffffffff;
const RLIM_INFINITY = 2n ** 64n - 1n;
/** Linux's `NAME_MAX` and `MAX_ARG_STRLEN`. */
const MAX_NAME_LENGTH = 255;
const MAX_STRING_LENGTH = 128 * KiB;

/** The soft limits that every command starts with, whatever the worker's are. `label` is from /proc/self/limits. */
const SOFT_LIMITS = [
  { resource: 3, label: 'Max stack size', value: BigInt(8 * MiB) },
  { resource: 4, label: 'Max core file size', value: 0n },
  { resource: 7, label: 'Max open files', value: 65536n },
];

interface ResourceLimit {
  readonly resource: number;
  readonly soft: bigint;
  readonly hard: bigint;
}

let resourceLimits: readonly ResourceLimit[] | undefined;

/**
 * Returns the launcher for a command, as an executable. It closes the descriptors from `reportFd` up, and writes to
 * `reportFd` only if the command cannot be started.
 */
export function buildLauncher(command: SandboxLaunch['command'], reportFd: number): Buffer {
  const program = new SyscallProgram();
  // As in a local build, the command leads a process group.
  program.call('setpgid', 0, 0);
  resourceLimits ??= readResourceLimits();
  for (const { resource, soft, hard } of resourceLimits) {
    program.call('prlimit64', 0, resource, program.addWords([soft, hard]));
  }
  program.call('fcntl', reportFd, F_SETFD, FD_CLOEXEC);
  // Linux before 5.9 lacks `close_range`. The command then inherits the launcher's file, which is harmless.
  program.call('close_range', reportFd + 1, LAST_DESCRIPTOR);
  const argv = program.addArgv(command.arguments, '/bin/sh');
  const variables = [...command.environment].map(([name, value]) => program.addString(`${name}=${value}`));
  const envp = program.addWords([...variables, 0]);
  for (const path of listProgramPaths(command)) program.call('execve', program.addString(path), argv, envp);
  return program.build(reportFd);
}

/** Returns the name of the error that kept the command from starting, or undefined if the report is empty. */
export function parseLauncherReport(command: SandboxLaunch['command'], report: Buffer): string | undefined {
  if (report.length === 0) return undefined;
  const errors = parseCallResults(report).slice(-listProgramPaths(command).length).map(getSystemErrorName);
  // A directory that lacks the program says less than one that has it and cannot run it.
  return errors.find((name) => name !== 'ENOENT' && name !== 'ENOTDIR') ?? errors[0];
}

/** Lists the paths to try for the command's program, as `execvp` does. */
function listProgramPaths({ arguments: [name], environment }: SandboxLaunch['command']): string[] {
  const searchPath = environment.get('PATH') ?? '';
  // The kernel refuses an oversized name or PATH anyway, and combining them could take gigabytes.
  if (name.includes('/') || name.length > MAX_NAME_LENGTH || searchPath.length > MAX_STRING_LENGTH) return [name];
  return [...new Set(searchPath.split(':'))].map((directory) => `${directory || '.'}/${name}`);
}

/** Combines `SOFT_LIMITS` with the worker's hard limits, which only the operator can raise. */
function readResourceLimits(): ResourceLimit[] {
  const table = readFileSync('/proc/self/limits', 'latin1');
  return SOFT_LIMITS.map(({ resource, label, value }) => {
    const digits = new RegExp(`^${label} +\\S+ +(\\d+)`, 'm').exec(table)?.[1];
    const hard = digits ? BigInt(digits) : RLIM_INFINITY;
    return { resource, soft: value < hard ? value : hard, hard };
  });
}
