import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { anyIs } from '@bufbuild/protobuf/wkt';
import type { LocalFile } from '../../../cache/trees/transfers.ts';
import type { ExecuteResponse } from '../../../protocol/proto/reapi.ts';
import { type LocalState, LocalStateReceiptSchema } from '../../../protocol/proto/runs.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { printNotice } from '../output.ts';
import type { LocalRepo } from './local-repo.ts';
import { type PackOptions, packLocalState } from './local-state.ts';
import { uploadWithProgress } from './transfers.ts';

/** Packs the local changes and uploads them to the CAS. Returns the fields of the run's spec that refer to them. */
export async function sendLocalState(
  remote: RemoteInstance,
  repo: LocalRepo,
  options: Pick<PackOptions, 'unfetchable' | 'isShallow'>,
): Promise<{ commit: string; localState: LocalState }> {
  const scratchDir = mkdtempSync(join(tmpdir(), 'kiln-remote-'));
  try {
    const files: LocalFile[] = [];
    const getMaxBlobSize = (): Promise<number> => remote.getMaxBlobSize();
    const { head, state } = await packLocalState(repo, { ...options, scratchDir, files, getMaxBlobSize });
    await uploadWithProgress(remote, { files, messages: [] });
    return { commit: head, localState: state };
  } finally {
    rmSync(scratchDir, { recursive: true, force: true });
  }
}

/** Prints a notice if the runner is too old to have checked out all of `state`. */
export function reportIgnoredState(state: LocalState, { result }: ExecuteResponse): void {
  if (result?.executionMetadata?.auxiliaryMetadata.some((any) => anyIs(any, LocalStateReceiptSchema))) return;
  const ignored = [state.submodules.length > 0 && 'submodules', state.lfs && 'Git LFS files', state.tags && 'tags'];
  const names = new Intl.ListFormat('en-GB').format(ignored.flatMap((name) => name || []));
  if (names) printNotice(`kiln: the run did not have your ${names}, because the runner is too old; upgrade the runner`);
}
