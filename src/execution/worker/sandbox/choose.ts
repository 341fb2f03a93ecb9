import { accessSync, constants, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Code, errorMessage, hasErrno, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { findProgram } from '../../../lib/fs/files.ts';
import type { ActionDirectories } from '../action-directories.ts';
import { type BubblewrapOptions, BubblewrapSandbox } from './bubblewrap.ts';
import { PlainSandbox } from './plain.ts';
import { runProbe } from './probe.ts';
import type { Sandbox } from './sandbox.ts';

export interface SandboxOptions extends Omit<BubblewrapOptions, 'keepsUser' | 'lacksChmod'> {
  /** `auto` uses bubblewrap if it works on this machine, and no sandbox otherwise. */
  readonly kind: 'auto' | 'bubblewrap' | 'none';
  /** Where an action sees its input root unless it asks for another path. Setting this requires bubblewrap. */
  readonly inputRoot?: string;
}

/**
 * Returns the sandbox that the options ask for. Throws if bubblewrap is required and does not work, a mount is bad,
 * or bubblewrap is installed and the work directory is mounted `noexec`.
 */
export async function chooseSandbox(options: SandboxOptions, directories: ActionDirectories): Promise<Sandbox> {
  if (options.kind === 'none') return usePlainSandbox(options, '--sandbox is none');
  const sandboxOrProblem = await probeBubblewrap(options, directories);
  if (typeof sandboxOrProblem !== 'string') return sandboxOrProblem;
  const problem = sandboxOrProblem;
  // If bubblewrap works without the extra mounts, they are a configuration error, and not a reason to run unsandboxed.
  if (options.mounts.length > 0) {
    const worksWithoutMounts = typeof (await probeBubblewrap({ ...options, mounts: [] }, directories)) !== 'string';
    if (worksWithoutMounts) throw invalidArgument('--sandbox-mount', `with these mounts, ${problem}`);
  }
  if (options.kind === 'auto') return usePlainSandbox(options, problem);
  throw new KilnError(Code.FAILED_PRECONDITION, `cannot sandbox actions: ${problem}`);
}

function usePlainSandbox({ inputRoot }: SandboxOptions, reason: string): Sandbox {
  if (inputRoot) throw new KilnError(Code.FAILED_PRECONDITION, `--input-root needs bubblewrap, but ${reason}`);
  return new PlainSandbox(reason);
}

/**
 * Runs a trivial command under bubblewrap, and returns the sandbox or the reason that it cannot be used. Finding the
 * program is not enough, because containers often forbid creating namespaces.
 */
async function probeBubblewrap(options: BubblewrapOptions, directories: ActionDirectories): Promise<Sandbox | string> {
  if (process.platform !== 'linux') return 'bubblewrap needs Linux';
  const program = findProgram('bwrap');
  if (!program) return 'bubblewrap is not installed (apt install bubblewrap)';
  await assertAllowsPrograms(directories);
  try {
    const sandbox = new BubblewrapSandbox(program, options);
    await using directory = directories.create();
    await runProbe(sandbox, directory);
    return sandbox;
  } catch (error) {
    const message = errorMessage(error);
    if (message.includes('--uid requires')) return probeBubblewrap({ ...options, keepsUser: true }, directories);
    if (message.includes('option --chmod')) return probeBubblewrap({ ...options, lacksChmod: true }, directories);
    return `bubblewrap does not work here (${message})`;
  }
}

/** The sandbox's launcher runs from the work directory. A mount option is not a reason to run actions unsandboxed. */
async function assertAllowsPrograms(directories: ActionDirectories): Promise<void> {
  await using directory = directories.create();
  const path = join(directory.scratch, 'program');
  writeFileSync(path, '', { mode: 0o700 });
  try {
    accessSync(path, constants.X_OK);
  } catch (error) {
    if (!hasErrno(error, 'EACCES')) throw error;
    throw new KilnError(
      Code.FAILED_PRECONDITION,
      `cannot sandbox actions: ${directory.scratch} is on a file system that is mounted noexec (put the work ` +
        'directory on another, mount it with exec, or add it to ExecPaths= in the systemd unit)',
    );
  }
}
