import { hash } from 'node:crypto';
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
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
/** An image's directory has this subdirectory once the image is completely unpacked. */
const BUNDLE_DIR = 'bundle';
/** An image's directory has this file once a registry has served the image's manifest without credentials. */
const PUBLIC_MARKER = 'public';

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

  /**
   * Returns an image, pulling it unless it is on disk. One that is named by digest and is on disk needs no registry.
   * Throws FAILED_PRECONDITION if the pull fails.
   */
  async open(name: string, pull: ImagePullOptions): Promise<UnpackedImage> {
    const { rootless, customize } = this.#options;
    const { repository, pinnedId } = parseImageName(name);
    const id = pinnedId && this.#canOpenFromDisk(pinnedId, pull) ? pinnedId : await this.#resolve(name, pull);
    const directory = this.#directories.acquire(id);
    // The image is downloaded to `layout` and unpacked in `draft`. Renaming that to `bundle` marks it as complete.
    const layout = join(directory.path, 'layout');
    const draft = join(directory.path, 'draft');
    const bundle = join(directory.path, BUNDLE_DIR);
    try {
      await directory.queue.run(async () => {
        if (existsSync(bundle)) return;
        pull.printLine(`pulling ${name}`);
        await removeTree(draft);
        // Pull by digest, because the tag may have moved since it was resolved.
        const source = `docker://${repository}@sha256:${id}`;
        const copyFlags = ['--quiet', '--remove-signatures', ...getRegistryFlags(name, pull, 'src-')];
        await this.#run(name, pull, ['skopeo', 'copy', ...copyFlags, source, `oci:${layout}:image`]);
        const unpackFlags = [...(rootless ? ['--rootless'] : []), '--image', `${layout}:image`];
        await this.#run(name, pull, ['umoci', 'unpack', ...unpackFlags, draft]);
        customize?.(join(draft, 'rootfs'));
        renameSync(draft, bundle);
        await removeTree(layout);
      });
      if (!pull.isTrusted) writeFileSync(join(directory.path, PUBLIC_MARKER), '');
      const variables: string[] = JSON.parse(readFileSync(join(bundle, 'config.json'), 'utf8')).process.env ?? [];
      // Each variable is `NAME=VALUE`, and is split at its first `=`.
      const env = Object.fromEntries(variables.map((variable) => variable.split(/=(.*)/s, 2)));
      return { ...directory, path: join(bundle, 'rootfs'), id, env, retain: () => this.#directories.acquire(id) };
    } catch (error) {
      await directory[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** To know a private image's digest is not enough to open it, so an untrusted caller needs the image to be public. */
  #canOpenFromDisk(id: string, { isTrusted }: ImagePullOptions): boolean {
    const has = (entry: string): boolean => existsSync(join(this.#options.directory, id, entry));
    return has(BUNDLE_DIR) && (isTrusted || has(PUBLIC_MARKER));
  }

  /** Returns the hash of the manifest that the registry has, or recently had, under a name. */
  async #resolve(name: string, pull: ImagePullOptions): Promise<string> {
    // Trust is part of the key, so that an untrusted caller cannot open an image that only the host's credentials
    // resolve.
    const cacheKey = `${pull.isTrusted} ${name}`;
    const cached = this.#digests.get(cacheKey);
    if (cached) return cached;
    const { reference, pinnedId } = parseImageName(name);
    const flags = ['--raw', ...getRegistryFlags(name, pull)];
    const id = hash('sha256', await this.#run(name, pull, ['skopeo', 'inspect', ...flags, `docker://${reference}`]));
    // With `--raw`, skopeo does not check the manifest against the digest.
    if (pinnedId && id !== pinnedId) throw cannotPull(name, `the registry sent another image, sha256:${id}`);
    this.#digests.set(cacheKey, id);
    return id;
  }

  #run(name: string, { signal }: ImagePullOptions, argv: [string, ...string[]]): Promise<string> {
    return runProgram(argv, { ownerDir: this.#options.ownerDir, signal, timeoutMs: PULL_TIMEOUT }).catch((error) => {
      signal.throwIfAborted();
      throw cannotPull(name, errorMessage(error));
    });
  }
}

/**
 * Parses `REPOSITORY[:TAG][@DIGEST]`. Beside a digest the tag is only a comment, as in Docker. skopeo refuses a name
 * with both, so `reference` leaves the tag out.
 */
function parseImageName(name: string): { repository: string; reference: string; pinnedId: string | undefined } {
  const [tagged = '', digest] = name.split(/@(.*)/s, 2);
  // A colon that comes before a slash starts the registry's port.
  const repository = tagged.replace(/:[^/]*$/, '');
  return {
    repository,
    reference: digest === undefined ? name : `${repository}@${digest}`,
    pinnedId: /^sha256:([0-9a-f]{64})$/.exec(digest ?? '')?.[1],
  };
}

/** `skopeo inspect` takes these flags with no prefix, and `skopeo copy` with the prefix `src-`. */
function getRegistryFlags(name: string, { isTrusted }: ImagePullOptions, prefix = ''): string[] {
  const isLoopback = /^(localhost|127\.0\.0\.1)[:/]/.test(name);
  return [`--${prefix}tls-verify=${!isLoopback}`, ...(isTrusted ? [] : [`--${prefix}no-creds`])];
}

function cannotPull(name: string, cause: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `cannot pull the image ${quote(name)}: ${cause}`);
}
