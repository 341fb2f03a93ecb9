import { hash } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { forEachYielding, yieldIfDue } from '../../../lib/async/yield.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { NodeProperties } from '../../../protocol/proto/reapi.ts';
import type { IdleInputs } from '../limits/input-space.ts';
import { removeTree } from '../remove-tree.ts';
import { type FileTree, listFiles } from './file-tree.ts';
import { type InputCache, sumDiskSizes } from './input-cache.ts';
import { type SharedFile, SharedFiles } from './shared-files.ts';
import type { LayerContents } from './split-inputs.ts';
import { type StageInputsOptions, stageInputs } from './staging.ts';

/** One action's references to its layers. */
export interface HeldLayers extends AsyncDisposable {
  readonly paths: readonly string[];
  /** Stages the layers that are not on the disk yet. Returns the digests that the CAS lacks. */
  stage(blobs: BlobStore, signal: AbortSignal): Promise<Digest[]>;
}

interface Layer extends LayerContents {
  readonly key: string;
  readonly path: string;
  /** The cached file for each of `listFiles(tree)`. */
  readonly files: readonly SharedFile[];
  holders: number;
  staging?: Promise<void>;
  isStaged: boolean;
}

/**
 * Staged parts of input roots, which actions see as the lower layers of an overlay mount. An overlay never writes to a
 * lower layer, so a layer serves any number of actions at once, and is kept for later ones with no need for a check.
 */
export class LayerCache implements IdleInputs {
  readonly #directory: string;
  readonly #log: Logger;
  readonly #cache: InputCache;
  readonly #files: SharedFiles;
  readonly #layers = new Map<string, Layer>();
  /** The layers that no action holds, least recently used first. */
  readonly #idle = new Set<Layer>();
  #idleSize = 0;
  readonly #maxIdleSize: number;
  #count = 0;

  /** `directory` must be empty, and on the input cache's file system. */
  constructor(directory: string, cache: InputCache, log: Logger) {
    this.#directory = directory;
    this.#log = log;
    this.#cache = cache;
    this.#files = new SharedFiles(cache);
    // The input cache cannot evict a layer's files, so half of it is left for other inputs.
    this.#maxIdleSize = cache.maxSize / 2;
  }

  /** The size of the idle layers, and of the input cache's idle files. */
  get idleSize(): number {
    return this.#idleSize + this.#cache.idleSize;
  }

  async evictIdle(size: number): Promise<boolean> {
    if (await this.#cache.evictIdle(size)) return true;
    // The files of these layers become idle, for the next call to evict.
    const layers = this.#takeIdle(this.#idleSize - size);
    await this.#remove(layers);
    return layers.length > 0;
  }

  /** Takes references to the layers of one input root. */
  async hold(parts: readonly LayerContents[]): Promise<HeldLayers> {
    // Equal contents are numbered across all the layers, so that no two inputs of the action are the same file.
    const counts = new Map<string, number>();
    const layers: Layer[] = [];
    for (const part of parts) {
      const occurrences = listFiles(part.tree).map(({ key }) => {
        const count = counts.get(key) ?? 0;
        counts.set(key, count + 1);
        return count;
      });
      layers.push(this.#holdLayer(part, occurrences));
      await yieldIfDue();
    }
    return {
      paths: layers.map(({ path }) => path),
      stage: (blobs, signal) => this.#stage(layers, blobs, signal),
      [Symbol.asyncDispose]: () => this.#release(layers),
    };
  }

  #holdLayer(part: LayerContents, occurrences: readonly number[]): Layer {
    const key = hash('sha256', `${describeTree(part.tree)}${occurrences}`);
    const layer = this.#layers.get(key) ?? {
      ...part,
      key,
      path: join(this.#directory, String(++this.#count)),
      files: listFiles(part.tree).map((file, index) => this.#files.hold(file, occurrences[index] ?? 0)),
      holders: 0,
      isStaged: false,
    };
    this.#layers.set(key, layer);
    if (this.#idle.delete(layer)) this.#idleSize -= layer.size;
    layer.holders++;
    return layer;
  }

  async #stage(layers: readonly Layer[], blobs: BlobStore, signal: AbortSignal): Promise<Digest[]> {
    const unstaged = layers.filter(({ isStaged }) => !isStaged);
    const files = unstaged.flatMap((layer) => layer.files);
    const missing = await this.#files.fetch(files, blobs, signal);
    if (missing.length > 0) return missing;
    for (const layer of unstaged) {
      signal.throwIfAborted();
      // Other actions may wait for the same layer, so this action's cancellation does not interrupt it.
      layer.staging ??= this.#stageLayer(layer);
      await layer.staging;
    }
    return [];
  }

  async #release(layers: readonly Layer[]): Promise<void> {
    const unwanted: Layer[] = [];
    for (const layer of layers) {
      if (--layer.holders > 0) continue;
      if (layer.isStaged && layer.size <= this.#maxIdleSize) {
        this.#idle.add(layer);
        this.#idleSize += layer.size;
      } else {
        unwanted.push(layer);
      }
    }
    await this.#remove(unwanted.concat(this.#takeIdle(this.#maxIdleSize)));
  }

  /** Takes the least recently used idle layers, until those that are left fit in `maxSize`. */
  #takeIdle(maxSize: number): Layer[] {
    const taken: Layer[] = [];
    for (const layer of this.#idle) {
      if (this.#idleSize <= maxSize) break;
      this.#idle.delete(layer);
      this.#idleSize -= layer.size;
      taken.push(layer);
    }
    return taken;
  }

  async #remove(layers: readonly Layer[]): Promise<void> {
    for (const { key } of layers) this.#layers.delete(key);
    for (const { path, files } of layers) {
      await this.#removeDirectory(path);
      await forEachYielding(files, (file) => this.#files.release(file));
    }
  }

  #removeDirectory(path: string): Promise<void> {
    return removeTree(path).catch((err) => this.#log.warn({ err }, `cannot remove ${path}`));
  }

  async #stageLayer(layer: Layer): Promise<void> {
    // `stageInputs` asks for the files in the order of `listFiles`.
    const files = layer.files.values();
    const source: StageInputsOptions['source'] = {
      takePath() {
        const path = files.next().value?.copy?.path;
        if (!path) throw new Error("a layer's file was not fetched");
        return path;
      },
      reserveSpace: (contents) => this.#cache.space.reserve(sumDiskSizes(contents)),
    };
    try {
      mkdirSync(layer.path);
      await stageInputs({ root: layer.path, tree: layer.tree, source });
      layer.isStaged = true;
    } catch (error) {
      // The cause may pass, as a full disk does, so the next action that needs the layer starts afresh.
      await this.#removeDirectory(layer.path);
      layer.staging = undefined;
      throw error;
    }
  }
}

/** Returns a text that two trees share only if they are staged alike. Names and link targets cannot contain NUL. */
function describeTree({ files, links, directories, properties }: FileTree): string {
  let text = describeProperties(properties);
  for (const { name, key, properties } of files) text += `f${name}\0${key}${describeProperties(properties)}`;
  for (const { name, target, nodeProperties } of links)
    text += `l${name}\0${target}${describeProperties(nodeProperties)}`;
  for (const { name, directory } of directories) text += `d${name}${describeTree(directory)}`;
  return `${text})`;
}

function describeProperties(properties: NodeProperties | undefined): string {
  return properties ? `\0${properties.mtime?.seconds} ${properties.mtime?.nanos} ${properties.unixMode}\0` : '\0\0';
}
