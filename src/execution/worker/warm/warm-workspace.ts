import { Teardown } from '../../../lib/async/teardown.ts';
import type { ActionDirectory } from '../action-directories.ts';
import type { UnpackedImage } from '../image-cache.ts';
import type { PersistentProcess } from './persistent-process.ts';
import { ReusableInputRoot } from './reusable-input-root.ts';

/** The state that is kept between actions: an input root, its image if any, and a persistent worker's process. */
export class WarmWorkspace implements AsyncDisposable {
  readonly inputRoot: ReusableInputRoot;
  process: PersistentProcess | undefined;
  readonly #teardown = new Teardown();

  constructor(directory: ActionDirectory, image: UnpackedImage | undefined) {
    // Take a reference of the workspace's own, so that the image outlives the action that fetched it.
    if (image) this.#teardown.use(image.retain());
    this.inputRoot = new ReusableInputRoot(this.#teardown.use(directory));
    this.#teardown.defer(() => this.process?.[Symbol.asyncDispose]());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }
}
