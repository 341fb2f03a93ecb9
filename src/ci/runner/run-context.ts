import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { downloadFiles } from '../../cache/trees/transfers.ts';
import type { Masker } from '../../lib/crypto/masking.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { Assignment, RunSpec } from '../../protocol/proto/runs.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { missingBlobsError } from '../../protocol/status.ts';
import type { RunWorkspace, ShellCommand } from './workspace.ts';

/** What the phases of a CI run (checkout, steps, artifacts) need while it executes in one workspace. */
export interface RunContext {
  /** The server's response to `BeginRun`: the run's id, credential and secrets. */
  readonly assignment: Assignment;
  readonly spec: RunSpec;
  readonly workspace: RunWorkspace;
  readonly blobs: BlobStore;
  /** Hides the run's secrets in text. */
  readonly masker: Masker;
  /** Stands for the run's credential in calls to `RunWorkspace.server`. */
  readonly ticket: string;
  /** The values with which a repository's own Bazel flags may name this Kiln server. */
  readonly serverAddresses: readonly string[];
  /** A temporary directory on the host, private to this run. */
  readonly scratch: string;
  /** Adds a line from Kiln to the run's log. */
  readonly printLine: (line: string) => void;
  /** Aborts when the run is cancelled or times out. */
  readonly signal: AbortSignal;
}

/**
 * One of Kiln's own scripts failed, which suggests that the workspace is broken. If the workspace was reused from an
 * earlier run, the run starts again in a new one.
 */
export class WorkspaceError extends KilnError {
  constructor(problem: string) {
    super(Code.FAILED_PRECONDITION, problem);
  }
}

/**
 * Runs one of Kiln's own scripts, and returns the last 4000 characters of its stdout. If the script fails, this throws
 * a `WorkspaceError` whose message starts with "cannot `description`".
 */
export async function runSetupScript(
  { workspace, signal }: { workspace: Pick<RunWorkspace, 'exec'>; signal: AbortSignal },
  description: string,
  command: Omit<ShellCommand, 'onOutput' | 'signal'>,
): Promise<string> {
  const output = { stdout: '', stderr: '' };
  const onOutput: ShellCommand['onOutput'] = (stream, data) => (output[stream] = (output[stream] + data).slice(-4000));
  const code = await workspace.exec({ ...command, onOutput, signal });
  if (code !== 0) throw new WorkspaceError(`cannot ${description}: ${output.stderr.trim() || `exit code ${code}`}`);
  return output.stdout;
}

/** Downloads a blob from the CAS into the scratch directory, and returns the file's path. */
export async function downloadToScratch({ blobs, scratch, signal }: RunContext, digestText: string): Promise<string> {
  const digest = parseDigestText(digestText, 'digest');
  const path = join(scratch, digest.hash);
  if ((await downloadFiles(blobs, [{ digest, path }], signal)).length > 0) throw missingBlobsError([digest]);
  return path;
}

/** Writes a file in the run's scratch directory, to be a script's stdin, and returns its path. */
export function writeToScratch({ scratch }: Pick<RunContext, 'scratch'>, contents: string | Uint8Array): string {
  const path = join(scratch, randomUUID());
  writeFileSync(path, contents);
  return path;
}
