import { appendFileSync, lstatSync, readSync, truncateSync } from 'node:fs';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { computeFileDigest, type LocalFile, uploadMissingBlobs } from '../../cache/trees/transfers.ts';
import type { KilnError } from '../../lib/errors.ts';
import { openDescriptor } from '../../lib/fs/files.ts';
import { formatSize, KiB } from '../../lib/units.ts';
import { createBlob } from '../../protocol/blob.ts';
import { toDigestMessage } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import type { ActionResult } from '../../protocol/proto/reapi.ts';
import type { RetryPolicy } from '../../transport/client/retry.ts';
import type { ActionDirectory } from './action-directories.ts';

/** The CAS that receives an action's stdout and stderr. */
interface LogUploadOptions {
  readonly fn: DigestFunction;
  readonly blobs: BlobStore;
  readonly maxBlobSize: number;
  readonly retry: RetryPolicy;
  readonly signal: AbortSignal;
}

type LogExcerpts = Readonly<Record<'stdout' | 'stderr', Buffer>>;

/** By default, Bazel shows nothing of an output that is longer than 1 MiB. */
const EXCERPT_SIZE = 256 * KiB;
/** An excerpt leaves this much of a blob for Kiln's notes. */
const NOTES_SIZE = KiB;

/**
 * Hashes a stdout or stderr file. A file that is too large for the CAS is truncated, instead of failing the action. So
 * is one over `failureLogSize`, which is given for an action that failed, perhaps after printing until its timeout.
 * `note` is added to the end of the file, whether or not it is truncated.
 */
export async function digestLogFile(
  path: string,
  { fn, maxBlobSize, signal }: LogUploadOptions,
  { failureLogSize = Number.POSITIVE_INFINITY, note = '' }: { failureLogSize?: number; note?: string },
): Promise<LocalFile> {
  const maxSize = Math.min(maxBlobSize, failureLogSize);
  let ending = note;
  if (lstatSync(path).size + Buffer.byteLength(note) > maxSize) {
    const flags =
      maxSize < maxBlobSize ? "worker's --limit log-size=SIZE" : "server's --max-size or --limit blob-size=SIZE";
    ending = `\nkiln: cut off at ${formatSize(maxSize)} (raise the ${flags})\n${note}`;
    truncateSync(path, Math.max(0, maxSize - Buffer.byteLength(ending)));
  }
  if (ending) appendFileSync(path, ending);
  return { path, digest: await computeFileDigest(fn, { path, size: lstatSync(path).size }, signal) };
}

/**
 * Reads the start and the end of the output of an action that was killed, and adds the reason to its stderr. The whole
 * output could be large enough to push other builds' blobs out of the cache.
 */
export function readLogExcerpts(directory: ActionDirectory, reason: KilnError, maxBlobSize: number): LogExcerpts {
  const size = Math.max(0, Math.min(EXCERPT_SIZE, maxBlobSize - NOTES_SIZE));
  return {
    stdout: readExcerpt(directory.stdout, size),
    stderr: Buffer.concat([readExcerpt(directory.stderr, size), Buffer.from(`\nkiln: ${reason.message}\n`)]),
  };
}

export async function uploadLogExcerpts(
  options: LogUploadOptions,
  excerpts: LogExcerpts,
  result: ActionResult,
): Promise<void> {
  const stdout = createBlob(options.fn, excerpts.stdout);
  const stderr = createBlob(options.fn, excerpts.stderr);
  await uploadMissingBlobs(options, { files: [], messages: [stdout, stderr] }, options.signal);
  result.stdoutDigest = toDigestMessage(stdout.digest);
  result.stderrDigest = toDigestMessage(stderr.digest);
}

function readExcerpt(path: string, maxSize: number): Buffer {
  const size = lstatSync(path, { throwIfNoEntry: false })?.size ?? 0;
  if (size === 0) return Buffer.alloc(0);
  using file = openDescriptor(path, 'r');
  const read = (position: number, length: number): Buffer => {
    const data = Buffer.alloc(length);
    return data.subarray(0, readSync(file.fd, data, 0, length, position));
  };
  if (size <= maxSize) return read(0, size);
  const half = Math.floor(maxSize / 2);
  const note = `\nkiln: ${formatSize(size - 2 * half)} of output was cut here, because the action was killed\n`;
  return Buffer.concat([read(0, half), Buffer.from(note), read(size - half, half)]);
}
