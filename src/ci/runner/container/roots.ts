import { hash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, readlinkSync, realpathSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { Images, type Pull } from '../../../execution/worker/images.ts';
import {
  covers,
  privateEntries,
  SYSTEM_FOLDERS,
  type SystemViewOptions,
  statOf,
} from '../../../execution/worker/sandbox/system-view.ts';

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

/** Between them, these change when the host's programs do. */
const PACKAGE_LISTS = ['/etc/os-release', '/var/lib/dpkg/status', '/var/lib/rpm/rpmdb.sqlite', '/lib/apk/db/installed'];

export class Roots {
  readonly #images: Images;
  readonly #skeleton: string;
  readonly #view: SystemViewOptions;

  constructor(runnerFolder: string, view: SystemViewOptions) {
    this.#skeleton = join(runnerFolder, 'skeleton');
    this.#images = new Images({ folder: join(runnerFolder, 'images'), mark: this.#skeleton, rootless: false });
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
  async image(name: string, pull: Pull): Promise<Root> {
    return { ...(await this.#images.open(name, pull)), isHost: false, shown: [], masked: [] };
  }
}
