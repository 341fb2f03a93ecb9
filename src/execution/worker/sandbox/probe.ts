import { readFileSync } from 'node:fs';
import { SECOND } from '../../../lib/units.ts';
import type { ActionDirectory } from '../action-directories.ts';
import type { Sandbox, SandboxLaunch } from './sandbox.ts';

const PROBE_TIMEOUT = 20 * SECOND;

/** Runs a shell script in a sandbox, to find out whether a feature works on this machine. Throws if the script fails. */
export async function runProbe(
  sandbox: Sandbox,
  directory: ActionDirectory,
  { script = ':', ...features }: { readonly script?: string } & Pick<SandboxLaunch, 'group' | 'layers'> = {},
): Promise<void> {
  const exitCode = await sandbox.run({
    ...directory,
    ...features,
    command: {
      arguments: ['/bin/sh', '-c', script],
      environment: new Map([['PATH', `/usr/bin:/bin:${process.env.PATH}`]]),
      workingDirectory: [],
    },
    network: false,
    signal: AbortSignal.timeout(PROBE_TIMEOUT),
  });
  if (exitCode !== 0) throw new Error(readFileSync(directory.stderr, 'utf8').trim() || `exit code ${exitCode}`);
}
