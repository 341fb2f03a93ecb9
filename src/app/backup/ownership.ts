import { execFile } from 'node:child_process';
import { lchownSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { FORMAT_FILE } from '../../lib/db/owned-directory.ts';
import { SECOND } from '../../lib/units.ts';
import type { BackupManifest, FileOwner } from './manifest.ts';

export async function readFileOwner(path: string): Promise<FileOwner> {
  const { uid, gid } = statSync(path);
  return { uid, gid, name: await runId('-un', String(uid)) };
}

/**
 * Chooses who is to own the files that root restores: the owner of what is there, or else the user who owned them when
 * they were backed up. Returns undefined for any other user, who owns what they create.
 */
export async function chooseRestoredOwner(directory: string, manifest: BackupManifest): Promise<FileOwner | undefined> {
  if (process.getuid?.() !== 0) return undefined;
  const stat = (name: string) => statSync(join(directory, name), { throwIfNoEntry: false });
  // A container's volume may belong to root, and the files in it to the server's user.
  const existing = [FORMAT_FILE, ...manifest.databases].flatMap((name) => stat(name) ?? []);
  const owner = [...existing, stat('.')].find((stats) => stats && stats.uid !== 0) ?? existing[0];
  if (owner) return { uid: owner.uid, gid: owner.gid };
  const { name } = manifest.owner;
  if (name === undefined) return manifest.owner;
  // On another machine the same number may be somebody else's, so the name decides.
  const [uid, gid] = await Promise.all([runId('-u', name), runId('-g', name)]);
  return uid && gid ? { uid: Number(uid), gid: Number(gid), name } : { uid: 0, gid: 0 };
}

/** Changes the owner of a path, and with `recursive` of all below it. It follows no symbolic link. */
export function giveTo(owner: FileOwner | undefined, path: string, { recursive = false } = {}): void {
  if (!owner) return;
  for (const entry of recursive ? readdirSync(path, { withFileTypes: true }) : [])
    giveTo(owner, join(path, entry.name), { recursive: entry.isDirectory() });
  lchownSync(path, owner.uid, owner.gid);
}

/** Node cannot look up another user. Returns undefined if there is no such user, or no `id` program. */
function runId(flag: string, user: string): Promise<string | undefined> {
  return promisify(execFile)('id', [flag, '--', user], { timeout: 10 * SECOND }).then(
    ({ stdout }) => stdout.trim(),
    () => undefined,
  );
}
