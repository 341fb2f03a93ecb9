import { Code, errorMessage, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { findProgram } from '../../../lib/fs/files.ts';
import { SECOND } from '../../../lib/units.ts';
import type { ActionDirectories } from '../action-directories.ts';
import { type BubblewrapOptions, BubblewrapSandbox } from './bubblewrap.ts';
import { PlainSandbox } from './plain.ts';
import type { Sandbox } from './sandbox.ts';

export interface SandboxOptions extends Omit<BubblewrapOptions, 'keepsUser'> {
  /** `auto` uses bubblewrap if it works on this machine, and no sandbox otherwise. */
  readonly kind: 'auto' | 'bubblewrap' | 'none';
  /** Where an action sees its input root unless it asks for another path. Setting this requires bubblewrap. */
  readonly inputRoot?: string;
}

const PROBE_TIMEOUT = 20 * SECOND;

/**
 * Returns the sandbox that the options ask for. Throws if bubblewrap is required and does not work, or a mount is bad.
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
  const sandbox = new BubblewrapSandbox(program, options);
  try {
    await using directory = directories.create();
    const command = { arguments: ['/bin/sh', '-c', ':'] as const, environment: new Map(), workingDirectory: [] };
    const exitCode = await sandbox.run({
      ...directory,
      command,
      network: false,
      signal: AbortSignal.timeout(PROBE_TIMEOUT),
    });
    return exitCode === 0 ? sandbox : `bubblewrap does not work here (exit code ${exitCode})`;
  } catch (error) {
    if (errorMessage(error).includes('--uid requires'))
      return probeBubblewrap({ ...options, keepsUser: true }, directories);
    return `bubblewrap does not work here (${errorMessage(error)})`;
  }
}
