import { join } from 'node:path';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { download } from '../../cache/trees/transfers.ts';
import type { Masker } from '../../lib/crypto/masking.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { Assignment, RunSpec } from '../../protocol/proto/runs.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { missingBlobs } from '../../protocol/wire/messages.ts';
import type { Launch, Workspace } from './workspace.ts';

/** One try at a run, in one workspace. */
export interface Session {
  readonly assignment: Assignment;
  readonly spec: RunSpec;
  readonly workspace: Workspace;
  readonly blobs: BlobStore;
  readonly masker: Masker;
  /** A folder of the host, for this run alone. */
  readonly scratch: string;
  readonly say: (line: string) => void;
  readonly signal: AbortSignal;
}

/** A script of Kiln's own failed, so the workspace is not as it should be. */
export class WorkspaceError extends KilnError {
  constructor(problem: string) {
    super(Code.FAILED_PRECONDITION, problem);
  }
}

/** Runs a script of Kiln's own, and resolves to what it prints. `what` completes "cannot …". */
export async function prepare(
  { workspace, signal }: { workspace: Pick<Workspace, 'exec'>; signal: AbortSignal },
  what: string,
  launch: Omit<Launch, 'onOutput' | 'signal'>,
): Promise<string> {
  const output = { stdout: '', stderr: '' };
  const onOutput: Launch['onOutput'] = (stream, data) => (output[stream] = (output[stream] + data).slice(-4000));
  const code = await workspace.exec({ ...launch, onOutput, signal });
  if (code !== 0) throw new WorkspaceError(`cannot ${what}: ${output.stderr.trim() || `exit code ${code}`}`);
  return output.stdout;
}

/** Resolves to a file of the host that has the blob. */
export async function fetchBlob({ blobs, scratch, signal }: Session, text: string): Promise<string> {
  const digest = parseDigestText(text, 'digest');
  const path = join(scratch, digest.hash);
  if ((await download(blobs, [{ digest, path }], signal)).length > 0) throw missingBlobs([digest]);
  return path;
}
