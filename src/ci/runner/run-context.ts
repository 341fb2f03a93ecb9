import { join } from 'node:path';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { downloadFiles } from '../../cache/trees/transfers.ts';
import type { Masker } from '../../lib/crypto/masking.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { Assignment, RunSpec } from '../../protocol/proto/runs.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { missingBlobsError } from '../../protocol/wire/messages.ts';
import type { RunWorkspace, ShellCommand } from './workspace.ts';

/** One try at a run, in one workspace. */
export interface RunContext {
  readonly assignment: Assignment;
  readonly spec: RunSpec;
  readonly workspace: RunWorkspace;
  readonly blobs: BlobStore;
  readonly masker: Masker;
  /** A folder of the host, for this run alone. */
  readonly scratch: string;
  readonly printLine: (line: string) => void;
  readonly signal: AbortSignal;
}

/** A script of Kiln's own failed, so the workspace is not as it should be. */
export class WorkspaceError extends KilnError {
  constructor(problem: string) {
    super(Code.FAILED_PRECONDITION, problem);
  }
}

/** Runs a script of Kiln's own, and resolves to what it prints. `what` completes "cannot …". */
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

/** Resolves to a file of the host that has the blob. */
export async function downloadToScratch({ blobs, scratch, signal }: RunContext, digestText: string): Promise<string> {
  const digest = parseDigestText(digestText, 'digest');
  const path = join(scratch, digest.hash);
  if ((await downloadFiles(blobs, [{ digest, path }], signal)).length > 0) throw missingBlobsError([digest]);
  return path;
}
