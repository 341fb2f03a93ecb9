import { createWriteStream } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { computeFileDigest, type LocalFile, uploadMissingBlobs } from '../../../cache/trees/transfers.ts';
import { MiB } from '../../../lib/units.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import { SHA256 } from '../../../protocol/digest-function.ts';
import type { RetryPolicy } from '../../../transport/client/retry.ts';
import { joinWithNuls } from '../../git/nul-lists.ts';
import { readWorkspaceArchive } from '../read-archive.ts';
import { type RunContext, writeToScratch } from '../run-context.ts';

export interface UploadLimits {
  readonly maxBlobSize: number;
  readonly retry: RetryPolicy;
}

/** The copies on the host are uploaded and removed once they reach either of these. */
const BATCH_SIZE = 64 * MiB;
const BATCH_COUNT = 2000;

const ARCHIVE_SCRIPT = 'cd -- "$1"; tar -cf - --dereference --hard-dereference --no-recursion --null -T -';

/**
 * Copies files from the execution root to the CAS, and returns their digests by path. A file that is gone, or is larger
 * than a blob may be, is left out. The files are not searched for secrets, since a run that wants outputs has none.
 */
export async function uploadOutputFiles(
  context: RunContext,
  { execRoot, paths }: { execRoot: string; paths: readonly string[] },
  { maxBlobSize, retry }: UploadLimits,
): Promise<Map<string, string>> {
  const { blobs, scratch, signal } = context;
  const digests = new Map<string, string>();
  if (paths.length === 0) return digests;
  const batch: LocalFile[] = [];
  let batchSize = 0;
  const flush = async (): Promise<void> => {
    const files = batch.splice(0);
    batchSize = 0;
    await uploadMissingBlobs({ blobs, retry }, { files, messages: [] }, signal);
    await Promise.all(files.map(({ path }) => rm(path)));
  };
  const unread = new Set(paths.map((path) => `./${path}`));
  const command = {
    script: ARCHIVE_SCRIPT,
    args: [execRoot],
    stdin: writeToScratch(context, joinWithNuls([...unread])),
  };
  const error = await readWorkspaceArchive(context, command, async ({ name, type, size = 0 }, contents) => {
    if (type !== 'file' || size > maxBlobSize || !unread.delete(name)) return;
    const path = join(scratch, `output-${digests.size}`);
    await pipeline(contents, createWriteStream(path));
    const digest = await computeFileDigest(SHA256, { path, size }, signal);
    digests.set(name.slice('./'.length), formatDigest(digest));
    batch.push({ path, digest });
    batchSize += size;
    if (batchSize >= BATCH_SIZE || batch.length >= BATCH_COUNT) await flush();
  });
  if (error) throw error;
  await flush();
  return digests;
}
