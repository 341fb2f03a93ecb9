import { hash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, readlinkSync, realpathSync, renameSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { Code, KilnError, messageOf, quote } from '../../core/errors.ts';
import { MINUTE } from '../../core/units.ts';
import { removeTree } from '../../worker/remove-tree.ts';
import {
  covers,
  privateEntries,
  SYSTEM_FOLDERS,
  type SystemViewOptions,
  statOf,
} from '../../worker/sandbox/system-view.ts';
import { runProgram } from '../programs.ts';
import { SharedFolders } from '../shared-folders.ts';

/** What a container's files start as. */
export interface Root extends AsyncDisposable {
  readonly path: string;
  /** Changes if its programs do. */
  readonly id: string;
  readonly isHost: boolean;
  /** Folders of the host that it shows read-only, and what is covered within them. */
  readonly shown: readonly string[];
  readonly masked: readonly string[];
  readonly env: Readonly<Record<string, string>>;
}

const MAX_IMAGES = 8;
const TAG_LIFETIME = 10 * MINUTE;
const PULL_TIMEOUT = 30 * MINUTE;
/** Between them, these change when the host's programs do. */
const PACKAGE_LISTS = ['/etc/os-release', '/var/lib/dpkg/status', '/var/lib/rpm/rpmdb.sqlite', '/lib/apk/db/installed'];

export class Roots {
  readonly #images: SharedFolders;
  readonly #skeleton: string;
  readonly #view: SystemViewOptions;
  readonly #digests = new LRUCache<string, string>({ max: 1000, ttl: TAG_LIFETIME });

  constructor(runnerFolder: string, view: SystemViewOptions) {
    this.#images = new SharedFolders(join(runnerFolder, 'images'), MAX_IMAGES);
    this.#skeleton = join(runnerFolder, 'skeleton');
    this.#view = view;
    mkdirSync(this.#skeleton, { recursive: true });
    for (const path of SYSTEM_FOLDERS)
      if (statOf(path)?.isSymbolicLink() && !statOf(this.#skeleton + path))
        symlinkSync(readlinkSync(path), this.#skeleton + path);
  }

  host(): Root {
    const system = SYSTEM_FOLDERS.filter((path) => statOf(path)?.isDirectory() && !path.startsWith('/sys/'));
    const shown = [...system, ...this.#view.mounts];
    const isShown = (path: string): boolean =>
      existsSync(path) && shown.some((folder) => covers(folder, realpathSync(path)));
    const lists = PACKAGE_LISTS.filter(existsSync).map((path) => hash('sha1', readFileSync(path)));
    const ownPath = (process.env.PATH ?? '').split(':').filter((path) => path.startsWith('/') && isShown(path));
    return {
      ...{ path: this.#skeleton, id: hash('sha256', JSON.stringify([lists, shown])), isHost: true, shown },
      masked: [...this.#view.hidden.filter(isShown).map((path) => realpathSync(path)), ...privateEntries('/etc')],
      env: { PATH: [...new Set([...ownPath, '/usr/bin', '/bin'])].join(':') },
      [Symbol.asyncDispose]: async () => {},
    };
  }

  /** Pulls it if need be. Only a trusted run has the use of the runner's own logins to registries. */
  async image(
    name: string,
    { isTrusted, signal, say }: { isTrusted: boolean; signal: AbortSignal; say: (line: string) => void },
  ): Promise<Root> {
    const isLoopback = /^(localhost|127\.0\.0\.1)[:/]/.test(name);
    const access = (prefix: string): string[] => [
      `--${prefix}tls-verify=${!isLoopback}`,
      ...(isTrusted ? [] : [`--${prefix}no-creds`]),
    ];
    const run = (...argv: [string, ...string[]]): Promise<string> =>
      runProgram(argv, { mark: this.#skeleton, signal, timeoutMs: PULL_TIMEOUT }).catch((error) => {
        signal.throwIfAborted();
        throw new KilnError(Code.FAILED_PRECONDITION, `cannot pull the image ${quote(name)}: ${messageOf(error)}`);
      });
    const asked = `${isTrusted} ${name}`;
    const id =
      this.#digests.get(asked) ??
      hash('sha256', await run('skopeo', 'inspect', '--raw', ...access(''), `docker://${name}`));
    this.#digests.set(asked, id, { noUpdateTTL: true });

    const folder = this.#images.hold(id);
    const [layout, draft, bundle] = ['layout', 'draft', 'bundle'].map((part) => join(folder.path, part)) as [
      string,
      string,
      string,
    ];
    try {
      await folder.turns.take(async () => {
        if (existsSync(bundle)) return;
        say(`pulling ${name}`);
        await removeTree(draft);
        // By its digest, since the tag may move meanwhile.
        const pinned = `docker://${name.replace(/@.*/, '').replace(/:[^/]*$/, '')}@sha256:${id}`;
        await run('skopeo', 'copy', '--quiet', '--remove-signatures', ...access('src-'), pinned, `oci:${layout}:image`);
        await run('umoci', 'unpack', '--image', `${layout}:image`, draft);
        renameSync(draft, bundle);
        await removeTree(layout);
      });
      const variables: string[] = JSON.parse(readFileSync(join(bundle, 'config.json'), 'utf8')).process.env ?? [];
      const env = Object.fromEntries(variables.map((variable) => variable.split(/=(.*)/s, 2)));
      return { ...folder, path: join(bundle, 'rootfs'), id, isHost: false, shown: [], masked: [], env };
    } catch (error) {
      await folder[Symbol.asyncDispose]();
      throw error;
    }
  }
}
