import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { runProgram } from '../../execution/worker/programs.ts';
import { errorMessage } from '../../lib/errors.ts';
import { HOUR } from '../../lib/units.ts';
import type { Digest } from '../../protocol/digest.ts';
import { createGitEnvironment } from '../git/git-access.ts';
import { parseRepo } from '../git/git-names.ts';
import { formatLfsPointer, type LfsPointer } from '../git/lfs-pointers.ts';
import { type CheckoutContext, type CheckoutTarget, getAccessTo } from './checkout-target.ts';

/** The settings of a repository's .lfsconfig that apply. Others could make git-lfs run a program on the host. */
export const LFS_SETTINGS_PATTERN = '^(lfs[.](url|fetchinclude|fetchexclude)|remote[.]origin[.]lfsurl)$';

interface LfsFetchRequest {
  readonly pointers: readonly LfsPointer[];
  /** What `git config --get-regexp` printed for `LFS_SETTINGS_PATTERN`. */
  readonly settings: string;
  /** A scratch directory. */
  readonly directory: string;
  /** The directory that gets the objects, as `getLfsObjectPath` lays them out. */
  readonly storage: string;
}

/** Git LFS fetches the objects of a commit, so the script makes one, from the `git fast-import` stream in `$0`. */
const FETCH_SCRIPT = `git init --quiet --bare --template= && git fast-import --quiet <"$0" && exec git-lfs fetch origin wanted`;

export function getLfsObjectPath(storage: string, { hash }: Digest): string {
  return join(storage, 'objects', hash.slice(0, 2), hash.slice(2, 4), hash);
}

/**
 * Fetches LFS objects with the host's git-lfs, which has the credential that the workspace lacks. Returns the pointers
 * whose objects arrived, and why the others did not. Those that .lfsconfig excludes are left out without a problem.
 */
export async function fetchLfsObjects(
  context: CheckoutContext,
  target: CheckoutTarget,
  { pointers, settings, directory, storage }: LfsFetchRequest,
): Promise<{ fetched: readonly LfsPointer[]; problem?: string }> {
  const { mirror, signal } = context;
  const findSetting = (name: string): string => new RegExp(`^${name} (.*)$`, 'm').exec(settings)?.[1] ?? '';
  let problem: string | undefined;
  try {
    const url = findSetting('lfs.url') || findSetting('remote.origin.lfsurl');
    if (url && !/^https?:\/\//.test(url)) throw new Error('the url in .lfsconfig must start with https:// or http://');
    const env = createGitEnvironment(url ? getAccessTo(context, url) : target.access, join(directory, 'repo'), {
      ...(url && { 'lfs.url': parseRepo(url).url }),
      'lfs.storage': storage,
      'lfs.fetchinclude': findSetting('lfs.fetchinclude'),
      'lfs.fetchexclude': findSetting('lfs.fetchexclude'),
      'lfs.transfer.maxretries': '3',
    });
    const stream = join(directory, 'commit');
    writeFileSync(stream, formatCommit(pointers));
    await runProgram(['sh', '-c', FETCH_SCRIPT, stream], { env, ownerDir: mirror.path, signal, timeoutMs: HOUR });
  } catch (error) {
    signal.throwIfAborted();
    problem = errorMessage(error).replace(/^sh failed: /, '');
  }
  return { fetched: pointers.filter(({ digest }) => existsSync(getLfsObjectPath(storage, digest))), problem };
}

/** Returns a `git fast-import` stream that commits the pointers to the branch `wanted`. */
function formatCommit(pointers: readonly LfsPointer[]): string {
  const toOctal = (character: string): string => `\\${character.charCodeAt(0).toString(8).padStart(3, '0')}`;
  const formatFile = (path: string, text: string): string =>
    `M 100644 inline "${path.replace(/["\\\n]/g, toOctal)}"\ndata ${text.length}\n${text}\n`;
  return [
    'commit refs/heads/wanted\ncommitter Kiln <kiln@localhost> 0 +0000\ndata 0\n',
    formatFile('.gitattributes', '* filter=lfs\n'),
    ...pointers.map(({ path, digest }) => formatFile(path, formatLfsPointer(digest))),
  ].join('');
}
