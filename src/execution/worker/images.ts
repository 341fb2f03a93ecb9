import { hash } from 'node:crypto';
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { Code, KilnError, messageOf, quote } from '../../lib/errors.ts';
import { MINUTE } from '../../lib/units.ts';
import { runProgram } from './programs.ts';
import { removeTree } from './remove-tree.ts';
import { SharedFolders } from './shared-folders.ts';

/** An unpacked image, which stays on the disk until it is disposed of. */
export interface Image extends AsyncDisposable {
  readonly path: string;
  /** Its manifest's hash. */
  readonly id: string;
  readonly env: Readonly<Record<string, string>>;
  /** Keeps it for another holder. */
  retain(): AsyncDisposable;
}

export interface ImagesOptions {
  readonly folder: string;
  /** For the processes that pull. */
  readonly mark: string;
  /** Whether every file is to be this user's, which needs no root. */
  readonly rootless: boolean;
  /** Changes an image's files once, before its first use. */
  readonly adapt?: (path: string) => void;
}

export interface Pull {
  /** Whether the host's own logins to registries may be used. */
  readonly isTrusted: boolean;
  readonly signal: AbortSignal;
  readonly say: (line: string) => void;
}

const MAX_IMAGES = 8;
const TAG_LIFETIME = 10 * MINUTE;
const PULL_TIMEOUT = 30 * MINUTE;

/** Container images, pulled with skopeo and unpacked with umoci. */
export class Images {
  readonly #options: ImagesOptions;
  readonly #folders: SharedFolders;
  readonly #digests = new LRUCache<string, string>({ max: 1000, ttl: TAG_LIFETIME });

  constructor(options: ImagesOptions) {
    this.#options = options;
    this.#folders = new SharedFolders(options.folder, MAX_IMAGES);
  }

  /** Pulls it if need be. */
  async open(name: string, { isTrusted, signal, say }: Pull): Promise<Image> {
    const { mark, rootless, adapt } = this.#options;
    const isLoopback = /^(localhost|127\.0\.0\.1)[:/]/.test(name);
    const access = (prefix: string): string[] => [
      `--${prefix}tls-verify=${!isLoopback}`,
      ...(isTrusted ? [] : [`--${prefix}no-creds`]),
    ];
    const run = (...argv: [string, ...string[]]): Promise<string> =>
      runProgram(argv, { mark, signal, timeoutMs: PULL_TIMEOUT }).catch((error) => {
        signal.throwIfAborted();
        throw new KilnError(Code.FAILED_PRECONDITION, `cannot pull the image ${quote(name)}: ${messageOf(error)}`);
      });
    const asked = `${isTrusted} ${name}`;
    const id =
      this.#digests.get(asked) ??
      hash('sha256', await run('skopeo', 'inspect', '--raw', ...access(''), `docker://${name}`));
    this.#digests.set(asked, id, { noUpdateTTL: true });

    const folder = this.#folders.hold(id);
    const at = (part: string): string => join(folder.path, part);
    const [layout, draft, bundle] = [at('layout'), at('draft'), at('bundle')];
    try {
      await folder.turns.take(async () => {
        if (existsSync(bundle)) return;
        say(`pulling ${name}`);
        await removeTree(draft);
        // By its digest, since the tag may move meanwhile.
        const pinned = `docker://${name.replace(/@.*/, '').replace(/:[^/]*$/, '')}@sha256:${id}`;
        await run('skopeo', 'copy', '--quiet', '--remove-signatures', ...access('src-'), pinned, `oci:${layout}:image`);
        await run('umoci', 'unpack', ...(rootless ? ['--rootless'] : []), '--image', `${layout}:image`, draft);
        adapt?.(join(draft, 'rootfs'));
        renameSync(draft, bundle);
        await removeTree(layout);
      });
      const variables: string[] = JSON.parse(readFileSync(join(bundle, 'config.json'), 'utf8')).process.env ?? [];
      const env = Object.fromEntries(variables.map((variable) => variable.split(/=(.*)/s, 2)));
      return { ...folder, path: join(bundle, 'rootfs'), id, env, retain: () => this.#folders.hold(id) };
    } catch (error) {
      await folder[Symbol.asyncDispose]();
      throw error;
    }
  }
}
