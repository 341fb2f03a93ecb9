import { Teardown } from '../../../lib/async/teardown.ts';
import type { UnpackedImage } from '../image-cache.ts';
import type { ResourceMonitor } from '../limits/resource-monitor.ts';
import type { PersistentProcess } from './persistent-process.ts';
import { ReusableInputRoot } from './reusable-input-root.ts';

/** The state that is kept between actions: an input root, its image if any, and a persistent worker's process. */
export class WarmWorkspace implements AsyncDisposable {
  readonly inputRoot: ReusableInputRoot;
  /** The monitor owns the workspace's directory, and limits it between actions too. */
  readonly monitor: ResourceMonitor;
  process: PersistentProcess | undefined;
  readonly #teardown = new Teardown();

  constructor(monitor: ResourceMonitor, image: UnpackedImage | undefined) {
    // Take a reference of the workspace's own, so that the image outlives the action that fetched it.
    if (image) this.#teardown.use(image.retain());
    this.monitor = this.#teardown.use(monitor);
    this.inputRoot = new ReusableInputRoot(monitor.directory);
    this.#teardown.defer(() => this.process?.[Symbol.asyncDispose]());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }
}
