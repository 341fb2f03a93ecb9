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

/**
 * The read-only lower layer of a machine's root. It is an unpacked image, or a skeleton: a nearly empty directory
 * onto which the host's system directories are mounted.
 */
export interface RootFilesystem extends AsyncDisposable {
  readonly path: string;
  /** Identifies the contents. A snapshot is resumed only on a root with the same id. */
  readonly id: string;
  readonly isHost: boolean;
  /** The host's directories to mount read-only. */
  readonly hostMounts: readonly string[];
  /** The paths to hide within `hostMounts`: Kiln's own data and secrets, and what is not world-readable in /etc. */
  readonly maskedPaths: readonly string[];
  /** The environment variables that the root provides, such as PATH. */
  readonly env: Readonly<Record<string, string>>;
}

/** These files change when the host's packages do, so their hashes stand in for an image id. */
const PACKAGE_DATABASES = [
  '/etc/os-release',
  '/var/lib/dpkg/status',
  '/var/lib/rpm/rpmdb.sqlite',
  '/lib/apk/db/installed',
];

/** Provides the root file systems of a CI runner's machines. The caller disposes of each one that it opens. */
export class RootFilesystems {
  readonly #images: ImageCache;
  readonly #skeletonDir: string;
  readonly #mountOptions: HostMountOptions;

  constructor(runnerDir: string, mountOptions: HostMountOptions) {
    this.#skeletonDir = join(runnerDir, 'skeleton');
    this.#images = new ImageCache({
      directory: join(runnerDir, 'images'),
      // The programs that pull an image are tagged with this directory, so that they can be killed after a crash.
      ownerDir: this.#skeletonDir,
      rootless: process.getuid?.() !== 0,
    });
    this.#mountOptions = mountOptions;
    mkdirSync(this.#skeletonDir, { recursive: true });
    // Copy symlinks such as /bin -> usr/bin into the skeleton. The real directories are bind-mounted.
    for (const path of SYSTEM_DIRECTORIES)
      if (tryLstat(path)?.isSymbolicLink() && !tryLstat(this.#skeletonDir + path))
        symlinkSync(readlinkSync(path), this.#skeletonDir + path);
  }

  /** Returns a root made of the host's system directories. */
  openHost(): RootFilesystem {
    // Paths under /sys are left out, because the machine mounts its own sysfs.
    const system = SYSTEM_DIRECTORIES.filter((path) => tryLstat(path)?.isDirectory() && !path.startsWith('/sys/'));
    const hostMounts = [...system, ...this.#mountOptions.mounts];
    const isMounted = (path: string): boolean =>
      existsSync(path) && hostMounts.some((directory) => containsPath(directory, realpathSync(path)));
    const packageHashes = PACKAGE_DATABASES.filter(existsSync).map((path) => hash('sha1', readFileSync(path)));
    const searchPath = (process.env.PATH ?? '').split(':').filter((path) => path.startsWith('/') && isMounted(path));
    return {
      path: this.#skeletonDir,
      id: hash('sha256', JSON.stringify([packageHashes, hostMounts])),
      isHost: true,
      hostMounts,
      maskedPaths: [
        ...this.#mountOptions.hidden.filter(isMounted).map((path) => realpathSync(path)),
        ...findPrivateEntries('/etc'),
      ],
      env: { PATH: [...new Set([...searchPath, '/usr/bin', '/bin'])].join(':') },
      [Symbol.asyncDispose]: async () => {},
    };
  }

  /**
   * Returns an image's root, pulling it if necessary. The runner's registry logins are used only if `pull.isTrusted`.
   */
  async openImage(name: string, pull: ImagePullOptions): Promise<RootFilesystem> {
    return { ...(await this.#images.open(name, pull)), isHost: false, hostMounts: [], maskedPaths: [] };
  }
}
