import { hash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, readlinkSync, realpathSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { ImageCache, type ImagePullOptions } from '../../../execution/worker/image-cache.ts';
import {
  containsPath,
  findPrivateEntries,
  type HostMountOptions,
  SYSTEM_DIRECTORIES,
  tryLstat,
} from '../../../execution/worker/sandbox/host-mounts.ts';

/** What a container's files start as. */
export interface RootFilesystem extends AsyncDisposable {
  readonly path: string;
  /** Changes if its programs do. */
  readonly id: string;
  readonly isHost: boolean;
  /** Folders of the host that it shows read-only, and what is covered within them. */
  readonly hostMounts: readonly string[];
  readonly maskedPaths: readonly string[];
  readonly env: Readonly<Record<string, string>>;
}

/** Between them, these change when the host's programs do. */
const PACKAGE_DATABASES = [
  '/etc/os-release',
  '/var/lib/dpkg/status',
  '/var/lib/rpm/rpmdb.sqlite',
  '/lib/apk/db/installed',
];

export class RootFilesystems {
  readonly #images: ImageCache;
  readonly #skeletonDir: string;
  readonly #view: HostMountOptions;

  constructor(runnerDir: string, view: HostMountOptions) {
    this.#skeletonDir = join(runnerDir, 'skeleton');
    this.#images = new ImageCache({
      directory: join(runnerDir, 'images'),
      ownerDir: this.#skeletonDir,
      rootless: false,
    });
    this.#view = view;
    mkdirSync(this.#skeletonDir, { recursive: true });
    for (const path of SYSTEM_DIRECTORIES)
      if (tryLstat(path)?.isSymbolicLink() && !tryLstat(this.#skeletonDir + path))
        symlinkSync(readlinkSync(path), this.#skeletonDir + path);
  }

  openHost(): RootFilesystem {
    const system = SYSTEM_DIRECTORIES.filter((path) => tryLstat(path)?.isDirectory() && !path.startsWith('/sys/'));
    const hostMounts = [...system, ...this.#view.mounts];
    const isMounted = (path: string): boolean =>
      existsSync(path) && hostMounts.some((directory) => containsPath(directory, realpathSync(path)));
    const packageHashes = PACKAGE_DATABASES.filter(existsSync).map((path) => hash('sha1', readFileSync(path)));
    const searchPath = (process.env.PATH ?? '').split(':').filter((path) => path.startsWith('/') && isMounted(path));
    return {
      ...{
        path: this.#skeletonDir,
        id: hash('sha256', JSON.stringify([packageHashes, hostMounts])),
        isHost: true,
        hostMounts,
      },
      maskedPaths: [
        ...this.#view.hidden.filter(isMounted).map((path) => realpathSync(path)),
        ...findPrivateEntries('/etc'),
      ],
      env: { PATH: [...new Set([...searchPath, '/usr/bin', '/bin'])].join(':') },
      [Symbol.asyncDispose]: async () => {},
    };
  }

  /** Pulls it if need be. Only a trusted run has the use of the runner's own logins to registries. */
  async openImage(name: string, pull: ImagePullOptions): Promise<RootFilesystem> {
    return { ...(await this.#images.open(name, pull)), isHost: false, hostMounts: [], maskedPaths: [] };
  }
}
