import { blobNotFound } from '../core/blob.ts';
import { type Digest, formatDigest, parseDigest } from '../core/digest.ts';
import type { DigestFunction } from '../core/digest-function.ts';
import { Code, hasCode, KilnError } from '../core/errors.ts';
import { countEntries, decodeTree, TreeBudget, type TreeLimits } from '../core/tree.ts';
import type { ActionResult, Directory } from '../proto/reapi.ts';
import type { ActionCache, ActionKey } from '../storage/action-cache.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { walkDirectories } from '../storage/directories.ts';
import type { Logger } from '../telemetry/log.ts';
import { resultDigests } from './result-digests.ts';

export interface CompleteResultsOptions {
  blobs: BlobStore;
  limits: TreeLimits;
  log: Logger;
}

const DIGESTS_PER_CHECK = 5000;

/** Gives a hit only if every blob of the result is stored. Looking for them renews them too. */
export class CompleteResults implements ActionCache {
  readonly #cache: ActionCache;
  readonly #options: CompleteResultsOptions;

  constructor(cache: ActionCache, options: CompleteResultsOptions) {
    this.#cache = cache;
    this.#options = options;
  }

  async get(key: ActionKey, signal?: AbortSignal): Promise<ActionResult | undefined> {
    const result = await this.#cache.get(key, signal);
    if (!result) return undefined;
    try {
      await this.#requireBlobs(result, key.digest.fn, signal);
      return result;
    } catch (error) {
      // A result with a malformed tree is as useless as one that lost a file, and running the action replaces both.
      if (!hasCode(error, Code.NOT_FOUND, Code.INVALID_ARGUMENT)) throw error;
      this.#options.log.debug({ action: formatDigest(key.digest) }, `a cached result is unusable: ${error.message}`);
      return undefined;
    }
  }

  put(key: ActionKey, result: ActionResult, signal?: AbortSignal): Promise<void> {
    return this.#cache.put(key, result, signal);
  }

  async #requireBlobs(result: ActionResult, fn: DigestFunction, signal?: AbortSignal): Promise<void> {
    const { files, trees, rootDirectories } = resultDigests(result, fn);
    const check = async (): Promise<void> => {
      const [missing] = await this.#options.blobs.findMissing(files.splice(0), signal).catch(blameStore);
      if (missing) throw blobNotFound(missing);
    };
    if (trees.length + rootDirectories.length > 0) {
      for await (const directory of this.#directories(trees, rootDirectories, signal)) {
        for (const file of directory.files) files.push(parseDigest(file.digest, 'a file in an output directory', fn));
        if (files.length >= DIGESTS_PER_CHECK) await check();
      }
    }
    await check();
  }

  async *#directories(trees: Digest[], roots: Digest[], signal?: AbortSignal): AsyncGenerator<Directory> {
    const { blobs, limits } = this.#options;
    for (const tree of trees) {
      const budget = new TreeBudget(limits);
      for await (const directory of decodeTree(blobs.read(tree, { signal }), limits)) {
        budget.spend(countEntries(directory), 0);
        yield directory;
      }
    }
    for (const root of roots) {
      for await (const { digest, directory } of walkDirectories(blobs, root, { limits, signal })) {
        if (!directory) throw blobNotFound(digest);
        yield directory;
      }
    }
  }
}

/** These digests are well-formed, so a store that refuses them is set up wrongly, and that must not pass for a miss. */
function blameStore(error: unknown): never {
  if (!hasCode(error, Code.NOT_FOUND, Code.INVALID_ARGUMENT)) throw error;
  throw new KilnError(Code.UNAVAILABLE, `the action cache's storage refused a look-up: ${error.message}`);
}
