import { appendFileSync, writeFileSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { Code, KilnError, quote } from '../../../lib/errors.ts';
import type { ActionDirectories } from '../action-directories.ts';
import { isActionFault } from '../action-fault.ts';
import type { CommandExit } from '../command-exit.ts';
import type { UnpackedImage } from '../image-cache.ts';
import { listFiles } from '../inputs/file-tree.ts';
import type { LimitRequest } from '../limits/action-limits.ts';
import type { Limiter } from '../limits/limiter.ts';
import type { CommandStopSignals, Sandbox, SandboxLaunch } from '../sandbox/sandbox.ts';
import { copyOutputs } from './copy-outputs.ts';
import { PersistentProcess } from './persistent-process.ts';
import type { WarmPool } from './pool.ts';
import type { InputRootContents, ReusableInputRoot } from './reusable-input-root.ts';
import type { PersistentTool, ReusePlan } from './reuse-plan.ts';
import { WarmWorkspace } from './warm-workspace.ts';

export interface WarmRunOptions extends Omit<InputRootContents, 'shouldCleanInput' | 'remembersTimes'> {
  /** Says which workspaces the action may reuse (`key`), and which persistent worker runs it, if any (`tool`). */
  readonly plan: ReusePlan;
  readonly warmPool: WarmPool<WarmWorkspace>;
  readonly actionDirectories: ActionDirectories;
  readonly sandbox: Sandbox;
  readonly limiter: Limiter;
  readonly limitRequest: LimitRequest;
  readonly image: UnpackedImage | undefined;
  readonly maxBlobSize: number;
}

/**
 * Runs one action in a warm workspace, which is an input root (and any persistent worker) that is kept between actions.
 * Call `stage`, then `run`, and then dispose. The workspace returns to the pool only if the action was not aborted, its
 * outputs were copied out, it is well within its limits, and any persistent worker is still alive.
 */
export class WarmRun implements AsyncDisposable {
  readonly #options: WarmRunOptions;
  #workspace: WarmWorkspace | undefined;
  /** Whether the workspace has served an earlier action. */
  #isReused = false;
  #isReusable = false;

  constructor(options: WarmRunOptions) {
    this.#options = options;
  }

  /** Takes a matching workspace from the pool or creates one, and puts the action's inputs in it. */
  async stage(): Promise<void> {
    const { plan, warmPool, signal } = this.#options;
    this.#workspace = warmPool.take(plan.key);
    this.#workspace?.monitor.leavePool();
    // Reuse can fail because of what the previous action left behind. If this action is at fault, it fails again below.
    this.#isReused = this.#workspace !== undefined && (await this.#tryReuse(this.#workspace).catch(() => false));
    if (this.#isReused) return;
    signal.throwIfAborted();
    await this.#createWorkspace();
  }

  /** Runs the command in the workspace, and copies its outputs to `launch.root` as if it had run there. */
  async run(launch: SandboxLaunch): Promise<CommandExit> {
    const { plan, command } = this.#options;
    const exit = await (plan.tool ? this.#runPersistent(plan.tool, launch) : this.#runRecycled(launch));
    if (exit.violation) return exit;
    const { inputRoot, monitor, process } = this.#getWorkspace();
    try {
      const from = inputRoot.directory.root;
      await copyOutputs({ ...this.#options, ...exit, from, to: launch.root, outputs: command.outputs });
    } catch (error) {
      if (!isActionFault(error)) throw error;
      // If the command had an error of its own, that one takes precedence.
      return { error, ...exit };
    }
    this.#isReusable = !wasStopped(launch) && process?.isAlive !== false && monitor.hasRoomLeft;
    return exit;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { plan, warmPool } = this.#options;
    const workspace = this.#workspace;
    if (!workspace || !this.#isReusable) return workspace?.[Symbol.asyncDispose]();
    workspace.monitor.enterPool(() => warmPool.discard(workspace));
    await warmPool.put(plan.key, workspace);
  }

  /**
   * Syncs a pooled workspace to this action. Returns false if its process has exited, its memory limit is too low, or
   * its tool files were replaced.
   */
  async #tryReuse({ inputRoot, monitor, process }: WarmWorkspace): Promise<boolean> {
    const { tool } = this.#options.plan;
    if (process?.isAlive === false || !monitor.canRun(this.#options.limitRequest)) return false;
    const created = await this.#sync(inputRoot);
    return !tool?.paths.some((path) => created.has(path));
  }

  async #createWorkspace(): Promise<void> {
    const { actionDirectories, limiter, image } = this.#options;
    await this.#workspace?.[Symbol.asyncDispose]();
    this.#isReused = false;
    this.#workspace = new WarmWorkspace(limiter.watch(actionDirectories.create()), image);
    await this.#sync(this.#workspace.inputRoot);
    this.#workspace.monitor.markInputsStaged();
  }

  /** Puts the action's inputs in a root, and returns the paths that had to be created. */
  async #sync(inputRoot: ReusableInputRoot): Promise<ReadonlySet<string>> {
    const { tool, shouldCleanInput } = this.#options.plan;
    const remembersTimes = tool !== undefined || shouldCleanInput !== undefined;
    const { inputLease, tree, signal } = this.#options;
    using _space = await inputLease.reserveSpace(listFiles(tree), signal);
    return await inputRoot.sync({ ...this.#options, shouldCleanInput, remembersTimes });
  }

  async #runRecycled(launch: SandboxLaunch): Promise<CommandExit> {
    const { sandbox, limitRequest } = this.#options;
    const { monitor } = this.#getWorkspace();
    const { root, scratch } = monitor.directory;
    const exit = await monitor.run(limitRequest, launch, async (limited) => ({
      exitCode: await sandbox.run({ ...launch, ...limited, root, scratch }),
    }));
    if (!exit.violation || !this.#isReused || wasStopped(launch)) return exit;
    // A reused workspace is charged for its new inputs and for what earlier actions left, so retry once in a new one.
    for (const log of [launch.stdout, launch.stderr]) writeFileSync(log, '');
    await this.#createWorkspace();
    return this.#runRecycled(launch);
  }

  async #runPersistent(tool: PersistentTool, launch: SandboxLaunch): Promise<CommandExit> {
    const { sandbox, limits, limitRequest } = this.#options;
    const workspace = this.#getWorkspace();
    const { root, scratch, stdout, stderr } = workspace.inputRoot.directory;
    // The process's stderr is shown only if it fails. Truncate it, so that it then has nothing from earlier actions.
    writeFileSync(stderr, '');
    const command = { ...launch.command, arguments: tool.arguments };
    const request = { ...limitRequest, isPersistent: true };
    const exit = await workspace.monitor.run(request, { ...launch, stdout, stderr }, async ({ group, signal }) => {
      const processLaunch = { ...launch, root, scratch, stdout, stderr, command, group };
      workspace.process ??= new PersistentProcess(sandbox, processLaunch, tool.protocol);
      const outcome = await workspace.process.send(tool.request, limits.messageSize, { ...launch, signal });
      return { outcome, exitCode: 'response' in outcome ? outcome.response.exitCode : outcome.exitCode };
    });
    const outcome = 'outcome' in exit && !exit.violation ? exit.outcome : undefined;
    if (outcome && 'response' in outcome) {
      // A `WorkResponse` has a single output, which becomes the action's stderr.
      writeFileSync(launch.stdout, '');
      writeFileSync(launch.stderr, outcome.response.output);
      return exit;
    }
    // An earlier action may have broken the process, or left it near a limit, so retry once with a new one.
    if (this.#isReused && !wasStopped(launch)) {
      await this.#createWorkspace();
      return this.#runPersistent(tool, launch);
    }
    if (!outcome) return exit;
    const message = `the persistent worker ${quote(tool.arguments[0])} ${outcome.problem}`;
    writeFileSync(launch.stdout, '');
    await copyFile(stderr, launch.stderr);
    if (!wasStopped(launch)) appendFileSync(launch.stderr, `\nkiln: ${message}\n`);
    // A process that did not answer has failed, even if it exited with 0.
    return { ...exit, exitCode: outcome.exitCode || 1, error: new KilnError(Code.FAILED_PRECONDITION, message) };
  }

  #getWorkspace(): WarmWorkspace {
    if (!this.#workspace) throw new Error('the action was not staged');
    return this.#workspace;
  }
}

function wasStopped({ signal, terminate }: CommandStopSignals): boolean {
  return signal.aborted || terminate?.aborted === true;
}
