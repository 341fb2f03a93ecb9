import { appendFileSync, writeFileSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { Code, KilnError, quote } from '../../../lib/errors.ts';
import type { ActionDirectories } from '../action-directories.ts';
import type { UnpackedImage } from '../image-cache.ts';
import type { Sandbox, SandboxLaunch } from '../sandbox/sandbox.ts';
import { isActionFault } from '../upload-outputs.ts';
import { copyOutputs } from './copy-outputs.ts';
import { PersistentProcess } from './persistent-process.ts';
import type { WarmPool } from './pool.ts';
import type { InputRootContents } from './reusable-input-root.ts';
import type { PersistentTool, ReusePlan } from './reuse-plan.ts';
import { WarmWorkspace } from './warm-workspace.ts';

export interface WarmRunOptions extends Omit<InputRootContents, 'preserveBut'> {
  readonly plan: ReusePlan;
  readonly warmPool: WarmPool<WarmWorkspace>;
  readonly actionDirectories: ActionDirectories;
  readonly sandbox: Sandbox;
  readonly image: UnpackedImage | undefined;
  readonly maxBlobSize: number;
}

/** How a command ended. With an error, its result is not one to cache. */
export interface CommandExit {
  readonly exitCode: number;
  readonly error?: KilnError;
}

/** One action's use of a berth. The berth is kept for the next only if all went as it should. */
export class WarmRun implements AsyncDisposable {
  readonly #options: WarmRunOptions;
  #workspace: WarmWorkspace | undefined;
  #isReusable = false;

  constructor(options: WarmRunOptions) {
    this.#options = options;
  }

  async stage(): Promise<void> {
    const { plan, warmPool, signal } = this.#options;
    this.#workspace = warmPool.take(plan.key);
    // What the last action left may defeat the clearing. A fault of this action's own shows again in a fresh berth.
    if (this.#workspace && (await this.#tryReuse(this.#workspace).catch(() => false))) return;
    signal.throwIfAborted();
    await this.#createWorkspace();
  }

  /** Leaves the outputs in the launch's root, as if the command had run there. */
  async run(launch: SandboxLaunch): Promise<CommandExit> {
    const { plan, sandbox, command } = this.#options;
    const { root, scratch } = this.#getWorkspace().inputRoot.directory;
    const exit = plan.tool
      ? await this.#runPersistent(plan.tool, launch)
      : { exitCode: await sandbox.run({ ...launch, root, scratch }) };
    try {
      const from = this.#getWorkspace().inputRoot.directory.root;
      await copyOutputs({ ...this.#options, from, to: launch.root, outputs: command.outputs });
    } catch (error) {
      if (!isActionFault(error)) throw error;
      return { error, ...exit };
    }
    this.#isReusable = !launch.signal.aborted && this.#getWorkspace().process?.isAlive !== false;
    return exit;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { plan, warmPool } = this.#options;
    if (this.#isReusable) await warmPool.put(plan.key, this.#getWorkspace());
    else await this.#workspace?.[Symbol.asyncDispose]();
  }

  /** False if its process has ended, or what that stands on was changed. */
  async #tryReuse({ inputRoot, process }: WarmWorkspace): Promise<boolean> {
    const { tool, preserveBut } = this.#options.plan;
    if (process?.isAlive === false) return false;
    const created = await inputRoot.sync({ ...this.#options, preserveBut });
    return !tool?.paths.some((path) => created.has(path));
  }

  async #createWorkspace(): Promise<void> {
    const { actionDirectories: directories, image } = this.#options;
    await this.#workspace?.[Symbol.asyncDispose]();
    this.#workspace = new WarmWorkspace(directories.create(), image);
    await this.#workspace.inputRoot.sync({ ...this.#options, preserveBut: undefined });
  }

  async #runPersistent(tool: PersistentTool, launch: SandboxLaunch): Promise<CommandExit> {
    const { sandbox, limits } = this.#options;
    const workspace = this.#getWorkspace();
    const { root, scratch, stdout, stderr } = workspace.inputRoot.directory;
    const wasRunning = workspace.process !== undefined;
    // Its log is shown only if it fails, and should then have nothing of other actions.
    writeFileSync(stderr, '');
    const command = { ...launch.command, arguments: tool.arguments };
    workspace.process ??= new PersistentProcess(
      sandbox,
      { ...launch, root, scratch, stdout, stderr, command },
      tool.protocol,
    );
    const outcome = await workspace.process.send(tool.request, limits.messageSize, launch.signal);
    if ('response' in outcome) {
      writeFileSync(launch.stdout, '');
      writeFileSync(launch.stderr, outcome.response.output);
      return { exitCode: outcome.response.exitCode };
    }
    // An earlier action may be to blame, so this one gets a process of its own.
    if (wasRunning && !launch.signal.aborted) {
      await this.#createWorkspace();
      return this.#runPersistent(tool, launch);
    }
    const message = `the persistent worker ${quote(tool.arguments[0])} ${outcome.problem}`;
    writeFileSync(launch.stdout, '');
    await copyFile(stderr, launch.stderr);
    if (!launch.signal.aborted) appendFileSync(launch.stderr, `\nkiln: ${message}\n`);
    return { exitCode: outcome.exitCode || 1, error: new KilnError(Code.FAILED_PRECONDITION, message) };
  }

  #getWorkspace(): WarmWorkspace {
    if (!this.#workspace) throw new Error('the action was not staged');
    return this.#workspace;
  }
}
