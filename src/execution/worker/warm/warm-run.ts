import { appendFileSync, writeFileSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { Code, KilnError, quote } from '../../../lib/errors.ts';
import type { ActionFolders } from '../action-folders.ts';
import { isActionsFault } from '../delivery.ts';
import type { Image } from '../images.ts';
import type { Launch, Sandbox } from '../sandbox/sandbox.ts';
import { Berth } from './berth.ts';
import { harvest } from './harvest.ts';
import type { Plan, Tool } from './plan.ts';
import type { WarmPool } from './pool.ts';
import { ToolProcess } from './tool-process.ts';
import type { Contents } from './workspace.ts';

export interface WarmRunOptions extends Omit<Contents, 'preserveBut'> {
  readonly plan: Plan;
  readonly pool: WarmPool<Berth>;
  readonly folders: ActionFolders;
  readonly sandbox: Sandbox;
  readonly image: Image | undefined;
  readonly maxBlobSize: number;
}

/** How a command ended. With an error, its result is not one to cache. */
export interface Ending {
  readonly exitCode: number;
  readonly error?: KilnError;
}

/** One action's use of a berth. The berth is kept for the next only if all went as it should. */
export class WarmRun implements AsyncDisposable {
  readonly #options: WarmRunOptions;
  #berth: Berth | undefined;
  #isSound = false;

  constructor(options: WarmRunOptions) {
    this.#options = options;
  }

  async stage(): Promise<void> {
    const { plan, pool, signal } = this.#options;
    this.#berth = pool.take(plan.key);
    // What the last action left may defeat the clearing. A fault of this action's own shows again in a fresh berth.
    if (this.#berth && (await this.#refill(this.#berth).catch(() => false))) return;
    signal.throwIfAborted();
    await this.#startAfresh();
  }

  /** Leaves the outputs in the launch's root, as if the command had run there. */
  async run(launch: Launch): Promise<Ending> {
    const { plan, sandbox, command } = this.#options;
    const { root, scratch } = this.#present().workspace.folder;
    const ending = plan.tool
      ? await this.#ask(plan.tool, launch)
      : { exitCode: await sandbox.run({ ...launch, root, scratch }) };
    try {
      const from = this.#present().workspace.folder.root;
      await harvest({ ...this.#options, from, to: launch.root, outputs: command.outputs });
    } catch (error) {
      if (!isActionsFault(error)) throw error;
      return { error, ...ending };
    }
    this.#isSound = !launch.signal.aborted && this.#present().process?.isAlive !== false;
    return ending;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { plan, pool } = this.#options;
    if (this.#isSound) await pool.keep(plan.key, this.#present());
    else await this.#berth?.[Symbol.asyncDispose]();
  }

  /** False if its process has ended, or what that stands on was changed. */
  async #refill({ workspace, process }: Berth): Promise<boolean> {
    const { tool, preserveBut } = this.#options.plan;
    if (process?.isAlive === false) return false;
    const made = await workspace.fill({ ...this.#options, preserveBut });
    return !tool?.paths.some((path) => made.has(path));
  }

  async #startAfresh(): Promise<void> {
    const { folders, image } = this.#options;
    await this.#berth?.[Symbol.asyncDispose]();
    this.#berth = new Berth(folders.create(), image);
    await this.#berth.workspace.fill({ ...this.#options, preserveBut: undefined });
  }

  async #ask(tool: Tool, launch: Launch): Promise<Ending> {
    const { sandbox, limits } = this.#options;
    const berth = this.#present();
    const { root, scratch, stdout, stderr } = berth.workspace.folder;
    const wasRunning = berth.process !== undefined;
    // Its log is shown only if it fails, and should then have nothing of other actions.
    writeFileSync(stderr, '');
    const command = { ...launch.command, arguments: tool.arguments };
    berth.process ??= new ToolProcess(sandbox, { ...launch, root, scratch, stdout, stderr, command }, tool.protocol);
    const outcome = await berth.process.ask(tool.request, limits.messageSize, launch.signal);
    if ('response' in outcome) {
      writeFileSync(launch.stdout, '');
      writeFileSync(launch.stderr, outcome.response.output);
      return { exitCode: outcome.response.exitCode };
    }
    // An earlier action may be to blame, so this one gets a process of its own.
    if (wasRunning && !launch.signal.aborted) {
      await this.#startAfresh();
      return this.#ask(tool, launch);
    }
    const message = `the persistent worker ${quote(tool.arguments[0])} ${outcome.problem}`;
    writeFileSync(launch.stdout, '');
    await copyFile(stderr, launch.stderr);
    if (!launch.signal.aborted) appendFileSync(launch.stderr, `\nkiln: ${message}\n`);
    return { exitCode: outcome.exitCode || 1, error: new KilnError(Code.FAILED_PRECONDITION, message) };
  }

  #present(): Berth {
    if (!this.#berth) throw new Error('the action was not staged');
    return this.#berth;
  }
}
