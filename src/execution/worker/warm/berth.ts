import { Teardown } from '../../../lib/async/teardown.ts';
import type { ActionFolder } from '../action-folders.ts';
import type { Image } from '../images.ts';
import type { ToolProcess } from './tool-process.ts';
import { Workspace } from './workspace.ts';

/** What one action leaves for the next: a workspace and, for a persistent worker, the process that runs in it. */
export class Berth implements AsyncDisposable {
  readonly workspace: Workspace;
  process: ToolProcess | undefined;
  readonly #teardown = new Teardown();

  constructor(folder: ActionFolder, image: Image | undefined) {
    if (image) this.#teardown.use(image.retain());
    this.workspace = new Workspace(this.#teardown.use(folder));
    this.#teardown.defer(() => this.process?.[Symbol.asyncDispose]());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }
}
