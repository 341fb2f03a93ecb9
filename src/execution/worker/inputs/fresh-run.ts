import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import type { CheckedCommand } from '../../../protocol/command.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { missingBlobsError } from '../../../protocol/status.ts';
import { type ActionDirectory, resetActionDirectory } from '../action-directories.ts';
import type { CommandStopSignals } from '../sandbox/sandbox.ts';
import { type FileTree, listFiles } from './file-tree.ts';
import type { InputLease } from './input-lease.ts';
import type { HeldLayers, LayerCache } from './layer-cache.ts';
import { mayHaveFailedFromSharing } from './sharing-failures.ts';
import { splitInputs } from './split-inputs.ts';
import { stageInputs } from './staging.ts';

export interface FreshRunOptions {
  readonly tree: FileTree;
  readonly command: CheckedCommand;
  readonly directory: ActionDirectory;
  readonly inputLease: InputLease;
  /** If set, the large inputs are shared with other actions. Otherwise the action has its own copy of each. */
  readonly layerCache: LayerCache | undefined;
  readonly blobs: BlobStore;
  readonly signal: AbortSignal;
}

/** Runs one action in an input root that is made for it. Call `fetch`, `stage` and `run`, and then dispose. */
export class FreshRun implements AsyncDisposable {
  readonly #options: FreshRunOptions;
  /** The inputs that are not in a layer. */
  #own: FileTree;
  #layers: HeldLayers | undefined;

  constructor(options: FreshRunOptions) {
    this.#options = options;
    this.#own = options.tree;
  }

  /** Brings the input files into the cache. Returns the digests that the CAS lacks. */
  async fetch(): Promise<Digest[]> {
    const { tree, command, layerCache, blobs, signal } = this.#options;
    if (layerCache) {
      const { own, layers } = await splitInputs(tree, command);
      this.#own = own;
      if (layers.length > 0) this.#layers = await layerCache.hold(layers);
    }
    return [...((await this.#layers?.stage(blobs, signal)) ?? []), ...(await this.#acquireOwn())];
  }

  async stage({ copiesAll = false } = {}): Promise<void> {
    const { command, directory, inputLease, signal } = this.#options;
    await stageInputs({ root: directory.root, tree: this.#own, command, source: inputLease, copiesAll, signal });
    // From here on, the lease detects any change that the action makes to its cached input files.
    await inputLease.markActionStart();
  }

  /**
   * Calls `runCommand` with the paths of the action's layers. If a step of the command seems to have failed because its
   * inputs were shared, it is run again with its own copy of each. A script can go on from such a step and exit with 0.
   */
  async run<Exit extends { readonly violation?: unknown }>(
    { signal, terminate }: CommandStopSignals,
    runCommand: (layers: readonly string[]) => Promise<Exit>,
  ): Promise<Exit> {
    const exit = await runCommand(this.#layers?.paths ?? []);
    if (exit.violation || signal.aborted || terminate?.aborted) return exit;
    if (!(await mayHaveFailedFromSharing(this.#options.directory, this.#layers !== undefined))) return exit;
    await this.#restageUnshared();
    return runCommand([]);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#layers?.[Symbol.asyncDispose]();
  }

  #acquireOwn(): Promise<Digest[]> {
    const { inputLease, blobs, signal } = this.#options;
    return inputLease.acquire(listFiles(this.#own), blobs, signal);
  }

  async #restageUnshared(): Promise<void> {
    const { tree, directory, inputLease } = this.#options;
    await inputLease.discardModified();
    await resetActionDirectory(directory);
    await inputLease.release();
    this.#own = tree;
    const missing = await this.#acquireOwn();
    if (missing.length > 0) throw missingBlobsError(missing);
    await this.stage({ copiesAll: true });
  }
}
