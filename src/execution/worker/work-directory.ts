import { randomUUID } from 'node:crypto';
import { mkdir, readdir, realpath, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { Teardown } from '../../lib/async/teardown.ts';
import { claimDirectory } from '../../lib/db/owned-directory.ts';
import { hasErrno } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { killOwnedProcesses } from './programs.ts';
import { removeTree } from './remove-tree.ts';

/** The directory that a worker has locked for its files. */
export interface WorkDirectory extends AsyncDisposable {
  readonly path: string;
  /** The directory of the input cache, with the files that earlier worker processes left in it. */
  readonly inputs: string;
  /** Empty directories for the actions' directories and for their shared layers. They are removed on disposal. */
  readonly actions: string;
  readonly layers: string;
}

/** This marker is stored in the directory to identify it as a work directory, so its text must not change. */
const FORMAT = { kind: 'work folder', version: 1 };
/** Each worker process keeps its actions' files in a subdirectory with such a name. */
const RUN_DIRECTORY = /^run-[0-9a-f-]{36}$/;

/** Locks a work directory, and cleans up after its last user. It waits up to `waitMs` for a worker that is stopping. */
export async function openWorkDirectory(requestedPath: string, waitMs: number, log: Logger): Promise<WorkDirectory> {
  await using teardown = new Teardown();
  teardown.use(await claimDirectory(requestedPath, FORMAT, { waitMs }));
  const path = await realpath(requestedPath);
  // A worker that was killed may have left an image pull running, or a sandbox that was still being set up.
  // Such processes are tagged with the directory's path, which is how they are found.
  await killOwnedProcesses(path);
  const remove = (name: string): Promise<void> =>
    removeTree(join(path, name)).catch((err) => log.warn({ err }, `cannot remove ${join(path, name)}`));
  // Removing a killed worker's files can take minutes, so it happens in the background while the first actions run.
  const clearing = Promise.all((await readdir(path)).filter((name) => RUN_DIRECTORY.test(name)).map(remove));
  const run = `run-${randomUUID()}`;
  teardown.defer(() => Promise.all([clearing, remove(run)]));
  const inputs = join(path, 'inputs');
  const actions = join(path, run, 'actions');
  const layers = join(path, run, 'layers');
  // Create each level separately, because a recursive mkdir would report a full disk as ENOENT.
  for (const directory of [inputs, join(path, run), actions, layers]) {
    await mkdir(directory, { mode: 0o700 }).catch((error) => {
      if (!hasErrno(error, 'EEXIST')) throw error;
    });
  }
  // This fails unless the cache is empty, so a worker that cached nothing leaves nothing.
  teardown.defer(() => rmdir(inputs).catch(() => {}));
  const opened = teardown.move();
  return { path, inputs, actions, layers, [Symbol.asyncDispose]: () => opened[Symbol.asyncDispose]() };
}
