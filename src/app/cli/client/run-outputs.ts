import { join } from 'node:path';
import { create } from '@bufbuild/protobuf';
import { anyUnpack } from '@bufbuild/protobuf/wkt';
import { readMessage } from '../../../cache/storage/blob-store.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { MiB } from '../../../lib/units.ts';
import { parseDigest } from '../../../protocol/digest.ts';
import { DigestSchema, type ExecuteResponse } from '../../../protocol/proto/reapi.ts';
import {
  type ListOutputsResponse,
  type RunOutputs,
  RunOutputsSchema,
  Runs,
  WantedOutputs,
} from '../../../protocol/proto/runs.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { createRemoteBlobStore } from '../../library/directories.ts';
import { escapeControlChars, printNotice } from '../output.ts';
import { removeTestLogs, writeOutputEntries } from './output-directory.ts';

const MAX_OUTPUTS_SHOWN = 10;
const MAX_LIST_SIZE = 128 * MiB;

/**
 * Downloads the outputs of a `kiln remote` command into `directory`, which stands for Bazel's execution root, and says
 * where they are. Returns their list.
 */
export async function fetchRunOutputs(
  remote: RemoteInstance,
  { id, response }: { id: string; response: ExecuteResponse },
  { wanted, directory }: { wanted: WantedOutputs; directory: string },
): Promise<RunOutputs> {
  const wantsLogs = wanted === WantedOutputs.TEST_LOGS;
  if (wantsLogs) removeTestLogs(directory);
  else if (wanted === WantedOutputs.NONE || response.result?.exitCode) return create(RunOutputsSchema);
  const collected = await readCollectedOutputs(remote, response);
  // Bazel exits with 3 if the build succeeded but a test failed.
  if (!collected && wantsLogs && response.result?.exitCode === 3)
    printNotice("kiln: the runner did not send the tests' logs; they are on the build's page");
  const outputs = collected ?? (wantsLogs ? create(RunOutputsSchema) : await listEventOutputs(remote, id));
  if (outputs.entries.length === 0) return outputs;
  await writeOutputEntries(remote, directory, outputs.entries);

  const { shown } = outputs;
  const noun = wantsLogs ? 'log' : 'output';
  const lines = shown.slice(0, MAX_OUTPUTS_SHOWN).map((path) => `  ${escapeControlChars(join(directory, path))}`);
  if (shown.length > 0)
    printNotice(
      [
        `kiln: ${shown.length === 1 ? `the ${noun} is` : `${shown.length} ${noun}s are`} in ${directory}`,
        ...lines,
      ].join('\n'),
    );
  return outputs;
}

async function readCollectedOutputs(
  remote: RemoteInstance,
  { result }: ExecuteResponse,
): Promise<RunOutputs | undefined> {
  const [message] =
    result?.executionMetadata?.auxiliaryMetadata.flatMap((any) => anyUnpack(any, DigestSchema) ?? []) ?? [];
  if (!message) return undefined;
  const field = "the run's outputs";
  const options = { field, maxSize: MAX_LIST_SIZE };
  const outputs = await readMessage(
    createRemoteBlobStore(remote),
    RunOutputsSchema,
    parseDigest(message, field),
    options,
  );
  if (outputs) return outputs;
  throw new KilnError(Code.NOT_FOUND, `${field} are no longer in the cache; run the command again`);
}

/** Lists a run's outputs from the build events on the server, which have no links, no modes and no runfiles. */
async function listEventOutputs(remote: RemoteInstance, invocationId: string): Promise<RunOutputs> {
  const digests = new Map<string, string>();
  for (let pageToken: string | undefined = ''; pageToken !== undefined; ) {
    const page: ListOutputsResponse = await remote.call(Runs.method.listOutputs, { invocationId, pageToken });
    for (const { path, digest } of page.outputs) digests.set(path, digest);
    if (page.isCut) printNotice('kiln: a target has more outputs than the server can list, so some are not downloaded');
    pageToken = page.nextPageToken || undefined;
  }
  if (digests.size > 0) printNotice('kiln: the runner did not list the outputs, so all are marked executable');
  return create(RunOutputsSchema, {
    entries: [...digests].map(([path, value]) => ({ path, mode: 0o755, kind: { case: 'digest' as const, value } })),
    shown: [...digests.keys()],
  });
}
