import { randomUUID } from 'node:crypto';
import { mkdir, readdir, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { Teardown } from '../../lib/async/teardown.ts';
import { claimDirectory } from '../../lib/db/owned-directory.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { killOwnedProcesses } from './programs.ts';
import { removeTree } from './remove-tree.ts';

/** A worker's disk. Nothing in it outlives the worker: a file from before could have been edited unseen. */
export interface WorkDirectory extends AsyncDisposable {
  readonly path: string;
  /** Two empty folders. */
  readonly inputs: string;
  readonly actions: string;
}

const FORMAT = { kind: 'work folder', version: 1 };
const RUN_DIRECTORY = /^run-[0-9a-f-]{36}$/;

/** `waitMs` is for a worker before this one that may still be on its way out. */
export async function openWorkDirectory(requestedPath: string, waitMs: number, log: Logger): Promise<WorkDirectory> {
  await using teardown = new Teardown();
  teardown.use(await claimDirectory(requestedPath, FORMAT, { waitMs }));
  const path = await realpath(requestedPath);
  // A killed worker may have left an image's pull running, or a sandbox that was not yet tied to its life.
  await killOwnedProcesses(path);
  const remove = (name: string): Promise<void> =>
    removeTree(join(path, name)).catch((err) => log.warn({ err }, `cannot clear ${join(path, name)}`));
  // What a killed worker left may take minutes to remove, so that happens behind the first actions.
  const clearing = Promise.all((await readdir(path)).filter((name) => RUN_DIRECTORY.test(name)).map(remove));
  const run = `run-${randomUUID()}`;
  teardown.defer(() => Promise.all([clearing, remove(run)]));
  const [inputs, actions] = [join(path, run, 'inputs'), join(path, run, 'actions')];
  // A recursive mkdir would report a full disk as ENOENT.
  for (const directory of [join(path, run), inputs, actions]) await mkdir(directory, { mode: 0o700 });
  const opened = teardown.move();
  return { path, inputs, actions, [Symbol.asyncDispose]: () => opened[Symbol.asyncDispose]() };
}
