import type { Digest } from '../../protocol/digest.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';

/** A file of which git stores only a Git LFS pointer. The pointer's SHA-256 and size are the contents' CAS digest. */
export interface LfsPointer {
  readonly path: string;
  readonly digest: Digest;
}

/** Selects the files whose attributes send them through Git LFS. */
export const LFS_PATHSPEC = ':(attr:filter=lfs)';
/** Matches, for `grep -E`, the lines of a pointer that say what it stands for. */
export const LFS_POINTER_LINES = '^(oid sha256:[0-9a-f]{64}|size [0-9]{1,15})$';
/** The specification of Git LFS makes a pointer smaller than this. */
export const MAX_LFS_POINTER_SIZE = 1024;

/** Parses the output of `grep --null` for `LFS_POINTER_LINES`, in which a line is a path, a NUL and the match. */
export function parseLfsPointers(grepOutput: string): LfsPointer[] {
  const pointers: LfsPointer[] = [];
  let previous: string[] = [];
  for (const [, path = '', key = '', value = ''] of grepOutput.matchAll(/([^\0]*)\0(oid sha256|size).(\w+)\n?/gy)) {
    const [previousPath, previousKey, hash] = previous;
    if (key === 'size' && previousKey === 'oid sha256' && previousPath === path)
      pointers.push({ path, digest: parseDigestText(`${hash}/${Number(value)}`, path) });
    previous = [path, key, value];
  }
  return pointers;
}

export function formatLfsPointer({ hash, size }: Digest): string {
  return `version https://git-lfs.github.com/spec/v1\noid sha256:${hash}\nsize ${size}\n`;
}
