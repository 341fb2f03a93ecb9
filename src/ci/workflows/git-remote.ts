import { posix } from 'node:path';
import { superviseProcess } from '../../execution/worker/programs.ts';
import { openScratchDirectory, type ScratchDirectory } from '../../lib/db/scratch.ts';
import { Code, hasErrno, KilnError } from '../../lib/errors.ts';
import { MAX_TEXT_FILE_SIZE } from '../../lib/fs/text-file.ts';
import { formatSize, MiB } from '../../lib/units.ts';
import { createGitEnvironment, type GitAccess } from '../git/git-access.ts';

const MAX_LISTING_SIZE = 16 * MiB;
const SYMLINK_MODE = '120000';
/** Git's modes for regular files are 100644 and 100755. */
const REGULAR_FILE_MODE_PREFIX = '100';

/** Reads refs and files from a git remote. It fetches into a temporary repository, which disposal removes. */
export class GitRemote implements AsyncDisposable {
  readonly #scratch: ScratchDirectory;
  readonly #env: NodeJS.ProcessEnv;
  readonly #signal: AbortSignal;

  static async open(access: GitAccess, signal: AbortSignal): Promise<GitRemote> {
    const remote = new GitRemote(await openScratchDirectory(), access, signal);
    // The empty `--template` keeps git from copying hooks and other template files into the repository.
    await remote.#git(['init', '--quiet', '--bare', '--template=']).catch(async (error) => {
      await remote[Symbol.asyncDispose]();
      throw error;
    });
    return remote;
  }

  private constructor(scratch: ScratchDirectory, access: GitAccess, signal: AbortSignal) {
    this.#scratch = scratch;
    this.#env = createGitEnvironment(access, scratch.path);
    this.#signal = signal;
  }

  /** Returns the branch that HEAD points to, or undefined if the repository is empty. */
  async getDefaultBranch(): Promise<string | undefined> {
    return /^ref: refs\/heads\/([^\t]+)\tHEAD\n/.exec(
      String(await this.#git(['ls-remote', '--symref', 'origin', 'HEAD'])),
    )?.[1];
  }

  /** Returns the commit of each branch and tag, by full ref name. */
  listRefs(): Promise<Map<string, string>> {
    return this.#lsRemote('--heads', '--tags', 'origin');
  }

  async getBranchTip(branch: string): Promise<string | undefined> {
    return (await this.#lsRemote('--heads', 'origin', `refs/heads/${branch}`)).get(`refs/heads/${branch}`);
  }

  async getTagCommit(tag: string): Promise<string | undefined> {
    const ref = `refs/tags/${tag}`;
    return (await this.#lsRemote('--tags', 'origin', ref, `${ref}^{}`)).get(ref);
  }

  /** Returns the head of a pull request on GitHub. It is fetched, since `ls-remote` would get every pull request's. */
  async getPullHead(pull: number): Promise<string | undefined> {
    try {
      await this.#git([
        'fetch',
        '--quiet',
        '--no-tags',
        '--filter=blob:none',
        '--depth=1',
        'origin',
        `refs/pull/${pull}/head`,
      ]);
    } catch (error) {
      if (/couldn't find remote ref/i.test(String(error))) return undefined;
      throw error;
    }
    return String(await this.#git(['rev-parse', '--verify', 'FETCH_HEAD^{commit}'])).trim();
  }

  /** Fetches a commit or a tag, without history and, if the remote allows, without blobs. Returns the commit id. */
  async fetch(id: string): Promise<string> {
    const fetch = (...args: string[]): Promise<Buffer> =>
      this.#git(['fetch', '--quiet', '--no-tags', '--filter=blob:none', ...args]);
    try {
      await fetch('--depth=1', 'origin', id);
    } catch (error) {
      // Old git servers refuse to fetch a commit by its id, so fall back to fetching all branches.
      if (!/unadvertised object/.test(String(error))) throw error;
      await fetch('origin', '+refs/heads/*:refs/heads/*');
    }
    return String(await this.#git(['rev-parse', '--verify', `${id}^{commit}`])).trim();
  }

  /**
   * Returns whether a commit is in the history of `branch`, or of any branch or tag if that is empty. A successful
   * fetch does not prove this, because hosts such as GitHub also serve the commits of forks.
   */
  async containsCommit(commit: string, branch: string): Promise<boolean> {
    const refs = branch ? [`heads/${branch}`] : ['heads/*', 'tags/*'];
    await this.#git([
      'fetch',
      '--quiet',
      '--no-tags',
      '--filter=tree:0',
      'origin',
      ...refs.map((ref) => `+refs/${ref}:refs/${ref}`),
    ]);
    return (await this.#git(['for-each-ref', '--count=1', `--contains=${commit}`])).length > 0;
  }

  /**
   * Reads the first of `names` that exists at the root of a fetched commit. One symlink is followed. If it does not
   * point to a regular file in the repository, the result has no `bytes`.
   */
  async readFirstFile(commit: string, names: readonly string[]): Promise<{ name: string; bytes?: Buffer } | undefined> {
    const getMode = async (path: string): Promise<string | undefined> =>
      /^(\d+) blob /.exec(String(await this.#git(['--literal-pathspecs', 'ls-tree', commit, '--', path])))?.[1];
    const read = (path: string): Promise<Buffer> =>
      this.#git(['cat-file', 'blob', `${commit}:${path}`], MAX_TEXT_FILE_SIZE);
    for (const name of names) {
      const mode = await getMode(name);
      if (!mode) continue;
      if (mode !== SYMLINK_MODE) return { name, bytes: await read(name) };
      const target = posix.normalize(String(await read(name)));
      // The target must be relative, stay inside the repository, and not end in `/` or `.`, as a directory would.
      const isValidTarget = /^(?!\/|\.\.)[^\0]{0,4000}[^\0/.]$/.test(target);
      const isFile = isValidTarget && (await getMode(target))?.startsWith(REGULAR_FILE_MODE_PREFIX);
      return { name, bytes: isFile ? await read(target) : undefined };
    }
    return undefined;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#scratch[Symbol.asyncDispose]();
  }

  async #lsRemote(...args: string[]): Promise<Map<string, string>> {
    const listing = await this.#git(['ls-remote', ...args]);
    if (listing.length > MAX_LISTING_SIZE)
      throw new KilnError(
        Code.FAILED_PRECONDITION,
        `the repository's list of branches and tags exceeds the fixed limit of ${formatSize(MAX_LISTING_SIZE)}`,
      );
    // An annotated tag is followed by its peeled `^{}` line, so the commit replaces the tag object in the map.
    const lines = String(listing).matchAll(/([0-9a-f]{40})\t([^\n]+?)(?:\^\{\})?\n/g);
    return new Map([...lines].map(([, commit = '', ref = '']) => [ref, commit]));
  }

  /** Runs git and returns its stdout. Longer output is cut just past `maxSize`, so the caller can detect that. */
  async #git(args: string[], maxSize = MAX_LISTING_SIZE): Promise<Buffer> {
    const chunks: Buffer[] = [];
    let size = 0;
    let stderr = '';
    const onOutput = (stream: string, data: Buffer): void => {
      if (stream === 'stderr') stderr = (stderr + data).slice(-1000);
      if (stream === 'stderr' || size > maxSize) return;
      chunks.push(data);
      size += data.length;
    };
    const code = await superviseProcess(['git', ...args], { env: this.#env }, { onOutput, signal: this.#signal }).catch(
      (error) => {
        throw hasErrno(error, 'ENOENT')
          ? new KilnError(Code.FAILED_PRECONDITION, 'git is not installed on the server')
          : error;
      },
    );
    if (code === 0) return Buffer.concat(chunks);
    const message = stderr
      .replace(/^warning: .*$/gm, '')
      .trim()
      .replace(/\s+/g, ' ');
    throw new KilnError(Code.FAILED_PRECONDITION, `git ${args[0]} failed: ${message || `exit code ${code}`}`);
  }
}
