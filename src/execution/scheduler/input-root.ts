import { fromBinary } from '@bufbuild/protobuf';
import { type BlobStore, readBlobs } from '../../cache/storage/blob-store.ts';
import { tryOrError } from '../../lib/results.ts';
import { KiB } from '../../lib/units.ts';
import type { Digest } from '../../protocol/digest.ts';
import { type Directory, DirectorySchema } from '../../protocol/proto/reapi.ts';

export interface InputRoot {
  readonly isStored: boolean;
  /** It is absent if the directory is large, or is malformed, which the worker reports. */
  readonly directory?: Directory;
}

const MAX_READ_SIZE = 16 * KiB;

/** Checks that an action's input root is stored. A small one is read in the same call, for its job's affinity. */
export async function inspectInputRoot(blobs: BlobStore, digest: Digest, signal?: AbortSignal): Promise<InputRoot> {
  if (digest.size > MAX_READ_SIZE) return { isStored: (await blobs.findMissing([digest], signal)).length === 0 };
  const [encoded] = await readBlobs(blobs, [digest], signal);
  if (!encoded) return { isStored: false };
  const directory = tryOrError(() => fromBinary(DirectorySchema, encoded));
  return { isStored: true, directory: directory instanceof Error ? undefined : directory };
}
