import { hash } from 'node:crypto';
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { Code, errorMessage, KilnError, quote } from '../../lib/errors.ts';
import { MINUTE } from '../../lib/units.ts';
import { runProgram } from './programs.ts';
import { removeTree } from './remove-tree.ts';
import { SharedDirectories } from './shared-directories.ts';

/** An unpacked container image. It cannot be evicted from the disk until it is disposed of. */
export interface UnpackedImage extends AsyncDisposable {
  /** The image's root file system. */
  readonly path: string;
  /** The SHA-256 hash of the image's manifest. */
  readonly id: string;
  readonly env: Readonly<Record<string, string>>;
  /** Takes another reference to the image, which must be disposed of separately. */
  retain(): AsyncDisposable;
}

export interface ImageCacheOptions {
  readonly directory: string;
  /** The directory to tag the skopeo and umoci processes with, so that they can be found and killed after a crash. */
  readonly ownerDir: string;
  /** Whether to unpack every file as owned by the current user, which does not require root. */
  readonly rootless: boolean;
  /** Modifies a newly unpacked root file system, once, before its first use. */
  readonly customize?: (path: string) => void;
}

export interface ImagePullOptions {
  /** Whether the pull may use the host's registry credentials. */
  readonly isTrusted: boolean;
  readonly signal: AbortSignal;
  /** Receives progress messages. */
  readonly printLine: (line: string) => void;
}

const MAX_IMAGES = 8;
const TAG_CACHE_TTL = 10 * MINUTE;
const PULL_TIMEOUT = 30 * MINUTE;

/** Pulls container images with skopeo, unpacks them with umoci, and keeps the most recently used ones on disk. */
export class ImageCache {
  readonly #options: ImageCacheOptions;
  readonly #directories: SharedDirectories;
  /** The manifest hash that each image name last resolved to. */
  readonly #digests = new LRUCache<string, string>({ max: 1000, ttl: TAG_CACHE_TTL });

  constructor(options: ImageCacheOptions) {
    this.#options = options;
    this.#directories = new SharedDirectories(options.directory, MAX_IMAGES);
  }

  /** Returns an image, pulling it unless it is on disk. Throws FAILED_PRECONDITION if the pull fails. */
  async open(name: string, { isTrusted, signal, printLine }: ImagePullOptions): Promise<UnpackedImage> {
    const { ownerDir, rootless, customize } = this.#options;
    const isLoopback = /^(localhost|127\.0\.0\.1)[:/]/.test(name);
    // `skopeo inspect` takes these flags with no prefix, and `skopeo copy` with the prefix `src-`.
    const getRegistryFlags = (prefix: string): string[] => [
      `--${prefix}tls-verify=${!isLoopback}`,
      ...(isTrusted ? [] : [`--${prefix}no-creds`]),
    ];
    const run = (...argv: [string, ...string[]]): Promise<string> =>
      runProgram(argv, { ownerDir, signal, timeoutMs: PULL_TIMEOUT }).catch((error) => {
        signal.throwIfAborted();
        throw new KilnError(Code.FAILED_PRECONDITION, `cannot pull the image ${quote(name)}: ${errorMessage(error)}`);
      });
    // Trust is part of the key, so that an untrusted caller cannot open an image that only the host's credentials
    // resolve.
    const cacheKey = `${isTrusted} ${name}`;
    const id =
      this.#digests.get(cacheKey) ??
      hash('sha256', await run('skopeo', 'inspect', '--raw', ...getRegistryFlags(''), `docker://${name}`));
    // A hit must not extend the entry's life, or a tag that is in constant use would never be resolved again.
    this.#digests.set(cacheKey, id, { noUpdateTTL: true });

    const directory = this.#directories.acquire(id);
    // The image is downloaded to `layout` and unpacked in `draft`. Renaming that to `bundle` marks it as complete.
    const layout = join(directory.path, 'layout');
    const draft = join(directory.path, 'draft');
    const bundle = join(directory.path, 'bundle');
    try {
      await directory.queue.run(async () => {
        if (existsSync(bundle)) return;
        printLine(`pulling ${name}`);
        await removeTree(draft);
        // Pull by digest, because the tag may have moved since it was resolved.
        const nameWithoutTagOrDigest = name.replace(/@.*/, '').replace(/:[^/]*$/, '');
        const pinned = `docker://${nameWithoutTagOrDigest}@sha256:${id}`;
        const copyFlags = ['--quiet', '--remove-signatures', ...getRegistryFlags('src-')];
        await run('skopeo', 'copy', ...copyFlags, pinned, `oci:${layout}:image`);
        await run('umoci', 'unpack', ...(rootless ? ['--rootless'] : []), '--image', `${layout}:image`, draft);
        customize?.(join(draft, 'rootfs'));
        renameSync(draft, bundle);
        await removeTree(layout);
      });
      const variables: string[] = JSON.parse(readFileSync(join(bundle, 'config.json'), 'utf8')).process.env ?? [];
      // Each variable is `NAME=VALUE`, and is split at its first `=`.
      const env = Object.fromEntries(variables.map((variable) => variable.split(/=(.*)/s, 2)));
      return { ...directory, path: join(bundle, 'rootfs'), id, env, retain: () => this.#directories.acquire(id) };
    } catch (error) {
      await directory[Symbol.asyncDispose]();
      throw error;
    }
  }
}
