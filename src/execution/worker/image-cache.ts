import { hash } from 'node:crypto';
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { Code, errorMessage, KilnError, quote } from '../../lib/errors.ts';
import { MINUTE } from '../../lib/units.ts';
import { runProgram } from './programs.ts';
import { removeTree } from './remove-tree.ts';
import { SharedDirectories } from './shared-directories.ts';

/** An unpacked image, which stays on the disk until it is disposed of. */
export interface UnpackedImage extends AsyncDisposable {
  readonly path: string;
  /** Its manifest's hash. */
  readonly id: string;
  readonly env: Readonly<Record<string, string>>;
  /** Keeps it for another holder. */
  retain(): AsyncDisposable;
}

export interface ImageCacheOptions {
  readonly directory: string;
  /** For the processes that pull. */
  readonly ownerDir: string;
  /** Whether every file is to be this user's, which needs no root. */
  readonly rootless: boolean;
  /** Changes an image's files once, before its first use. */
  readonly customize?: (path: string) => void;
}

export interface ImagePullOptions {
  /** Whether the host's own logins to registries may be used. */
  readonly isTrusted: boolean;
  readonly signal: AbortSignal;
  readonly printLine: (line: string) => void;
}

const MAX_IMAGES = 8;
const TAG_CACHE_TTL = 10 * MINUTE;
const PULL_TIMEOUT = 30 * MINUTE;

/** Container images, pulled with skopeo and unpacked with umoci. */
export class ImageCache {
  readonly #options: ImageCacheOptions;
  readonly #directories: SharedDirectories;
  readonly #digests = new LRUCache<string, string>({ max: 1000, ttl: TAG_CACHE_TTL });

  constructor(options: ImageCacheOptions) {
    this.#options = options;
    this.#directories = new SharedDirectories(options.directory, MAX_IMAGES);
  }

  /** Pulls it if need be. */
  async open(name: string, { isTrusted, signal, printLine }: ImagePullOptions): Promise<UnpackedImage> {
    const { ownerDir, rootless, customize } = this.#options;
    const isLoopback = /^(localhost|127\.0\.0\.1)[:/]/.test(name);
    const getRegistryFlags = (prefix: string): string[] => [
      `--${prefix}tls-verify=${!isLoopback}`,
      ...(isTrusted ? [] : [`--${prefix}no-creds`]),
    ];
    const run = (...argv: [string, ...string[]]): Promise<string> =>
      runProgram(argv, { ownerDir, signal, timeoutMs: PULL_TIMEOUT }).catch((error) => {
        signal.throwIfAborted();
        throw new KilnError(Code.FAILED_PRECONDITION, `cannot pull the image ${quote(name)}: ${errorMessage(error)}`);
      });
    const cacheKey = `${isTrusted} ${name}`;
    const id =
      this.#digests.get(cacheKey) ??
      hash('sha256', await run('skopeo', 'inspect', '--raw', ...getRegistryFlags(''), `docker://${name}`));
    this.#digests.set(cacheKey, id, { noUpdateTTL: true });

    const directory = this.#directories.acquire(id);
    const at = (part: string): string => join(directory.path, part);
    const [layout, draft, bundle] = [at('layout'), at('draft'), at('bundle')];
    try {
      await directory.queue.run(async () => {
        if (existsSync(bundle)) return;
        printLine(`pulling ${name}`);
        await removeTree(draft);
        // By its digest, since the tag may move meanwhile.
        const pinned = `docker://${name.replace(/@.*/, '').replace(/:[^/]*$/, '')}@sha256:${id}`;
        await run(
          'skopeo',
          'copy',
          '--quiet',
          '--remove-signatures',
          ...getRegistryFlags('src-'),
          pinned,
          `oci:${layout}:image`,
        );
        await run('umoci', 'unpack', ...(rootless ? ['--rootless'] : []), '--image', `${layout}:image`, draft);
        customize?.(join(draft, 'rootfs'));
        renameSync(draft, bundle);
        await removeTree(layout);
      });
      const variables: string[] = JSON.parse(readFileSync(join(bundle, 'config.json'), 'utf8')).process.env ?? [];
      const env = Object.fromEntries(variables.map((variable) => variable.split(/=(.*)/s, 2)));
      return { ...directory, path: join(bundle, 'rootfs'), id, env, retain: () => this.#directories.acquire(id) };
    } catch (error) {
      await directory[Symbol.asyncDispose]();
      throw error;
    }
  }
}
