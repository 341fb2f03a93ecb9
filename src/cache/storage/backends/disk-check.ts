import { randomUUID } from 'node:crypto';
import { constants, existsSync } from 'node:fs';
import { access, open, readFile, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { errorMessage, hasErrno } from '../../../lib/errors.ts';
import {
  type BackendCheck,
  type BackendFault,
  type BackendNeeds,
  runCheckStep,
} from '../../../lib/health/backend-check.ts';
import { locateDiskDirectories } from './disk.ts';

/** Checks a `!disk-storage`. With `mayBeNew`, no server has opened it, so its directories need not exist yet. */
export function createDiskCheck(
  root: string,
  { writes, mayBeNew }: BackendNeeds & { mayBeNew: boolean },
): BackendCheck {
  const { objectsDir, tempDir } = locateDiskDirectories(root);
  const subdirectory = join(objectsDir, '00');
  const ping = (): Promise<void> =>
    runCheckStep('read its directory', explainFileError, () => access(subdirectory, constants.R_OK | constants.X_OK));
  return {
    ping,
    async check() {
      if (mayBeNew && !existsSync(subdirectory)) return checkCanCreate(subdirectory);
      await ping();
      if (!writes) return [];
      // The file takes a blob's way, under a name that no blob has.
      const name = `kiln-check.${randomUUID()}`;
      const tempPath = join(tempDir, name);
      const path = join(subdirectory, name);
      try {
        await runCheckStep('write a file', explainFileError, async () => {
          await using file = await open(tempPath, 'wx');
          await file.writeFile(name);
          await file.datasync();
          await rename(tempPath, path);
        });
        await runCheckStep('read a file', explainFileError, () => readFile(path));
        await runCheckStep('delete a file', explainFileError, () => rm(path));
      } finally {
        await Promise.allSettled([rm(tempPath, { force: true }), rm(path, { force: true })]);
      }
      return [];
    },
  };
}

/** Checks that a server could create `path`, and warns that it does not exist. */
export async function checkCanCreate(path: string): Promise<BackendFault[]> {
  let nearest = dirname(path);
  while (!existsSync(nearest)) nearest = dirname(nearest);
  // The trailing slash makes this fail if the path is not a directory.
  await runCheckStep('create it', explainFileError, () => access(`${nearest}/`, constants.W_OK));
  return [
    {
      detail: 'it does not exist yet, so a server will create it empty',
      fix: 'if it should have data, check its path',
    },
  ];
}

export function explainFileError(error: unknown): BackendFault {
  const detail = errorMessage(error);
  if (hasErrno(error, 'ENOSPC', 'EDQUOT')) return { detail, fix: 'free some space', isFull: true };
  if (hasErrno(error, 'EACCES', 'EPERM')) return { detail, fix: `give the user ${process.getuid?.()} access to it` };
  if (hasErrno(error, 'EROFS')) return { detail, fix: 'mount its file system for writing' };
  if (hasErrno(error, 'EXDEV')) return { detail, fix: 'put its directories tmp and cas on one file system' };
  return { detail, fix: 'check its path, and that its disk is mounted' };
}
