import { hash } from 'node:crypto';
import { mkdir, realpath } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { Bot } from '../../execution/worker/bot.ts';
import { hostProperties } from '../../execution/worker/host-properties.ts';
import { killMarked } from '../../execution/worker/programs.ts';
import { removeTree } from '../../execution/worker/remove-tree.ts';
import { SharedFolders } from '../../execution/worker/shared-folders.ts';
import { type Worker, workerOver } from '../../execution/worker/worker.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { systemClock } from '../../lib/clock.ts';
import { claimFolder } from '../../lib/db/folder.ts';
import { Code, KilnError, messageOf } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { WORKER_HEADER } from '../../protocol/lease-terms.ts';
import type { Property } from '../../protocol/platform.ts';
import { RUNNER } from '../../protocol/platform.ts';
import { Channel } from '../../transport/grpc/channel.ts';
import type { ClientCredentials } from '../../transport/grpc/credentials.ts';
import { DEFAULT_POOL, KEEPS_SECRETS, TAKES_UNTRUSTED, type WorkspaceKind } from '../run-settings.ts';
import { clearContainers } from './container/leftovers.ts';
import { SnapshottedWorkspaces } from './container/snapshotted.ts';
import { RecycledWorkspaces } from './recycled.ts';
import { relayTo } from './relay.ts';
import { Releases } from './releases.ts';
import { leaseWork } from './run.ts';
import type { Workspaces } from './workspace.ts';

/** Plain data, so that a server can hand it to its runner's process. */
export interface RunnerSettings {
  readonly remote: string;
  /** Where users reach the server, if `remote` is a port for its own runner. */
  readonly knownAs?: string;
  readonly credentials: ClientCredentials;
  readonly instance: string;
  /** Without one, the host's name and a mark of the work folder. */
  readonly name?: string;
  readonly slots: number;
  readonly properties: readonly Property[];
  readonly workDir: string;
  readonly workDirWaitMs?: number;
  readonly workspaces: WorkspaceKind;
  /** For snapshots' chunks, or for recycled workspaces. */
  readonly cacheSize: number;
  readonly maxWorkspaces: number;
  /** More folders that a container sees, and what it must not see within any. */
  readonly mounts: readonly string[];
  readonly hidden: readonly string[];
  readonly allowUntrusted: boolean;
  readonly shareGitCredentials: boolean;
  readonly logSize: number;
}

const FORMAT = { kind: 'runner folder', version: 1 };
const MAX_MIRRORS = 32;

/** A runner joins and leaves as a worker does. */
export async function startRunner(settings: RunnerSettings, { log }: { log: Logger }): Promise<Worker> {
  const { remote, credentials, instance, slots } = settings;
  await using teardown = new Teardown();
  const connect = (): Channel =>
    teardown.use(new Channel(remote, { credentials, headers: { [WORKER_HEADER]: 'true' } }));
  const [botChannel, channel] = [connect(), connect()];
  teardown.use(await claimFolder(settings.workDir, FORMAT, { waitMs: settings.workDirWaitMs }));
  const folder = await realpath(settings.workDir);
  const scratch = join(folder, 'scratch');
  const clear = async (): Promise<void> => {
    await clearContainers(folder);
    await killMarked(folder);
    await removeTree(scratch);
  };
  await clear();
  teardown.defer(clear);
  await mkdir(scratch, { mode: 0o700 });

  const workspaces = teardown.use(await chooseWorkspaces(settings, folder, log));
  const name = settings.name ?? `${hostname()}-runner-${hash('sha256', folder).slice(0, 6)}`;
  const work = leaseWork({
    ...{ name, channel, workspaces, scratch, log, releases: teardown.use(new Releases(slots, log)) },
    mirrors: new SharedFolders(join(folder, 'mirrors'), MAX_MIRRORS),
    sharesGitCredentials: settings.shareGitCredentials,
    maxOutputBytes: settings.logSize,
  });
  const own = [RUNNER, ...workspaces.properties, settings.allowUntrusted ? TAKES_UNTRUSTED : KEEPS_SECRETS];
  if (!settings.properties.some(([name]) => name === DEFAULT_POOL[0])) own.push(DEFAULT_POOL);
  const properties = [...hostProperties(settings.properties), ...own];
  const start = (onJoin: () => void): Bot =>
    new Bot({ channel: botChannel, instance, id: name, properties, slots, work, onJoin, clock: systemClock, log });
  return workerOver(start, teardown.move(), { name, description: `runs use ${workspaces.description}` });
}

async function chooseWorkspaces(settings: RunnerSettings, folder: string, log: Logger): Promise<Workspaces> {
  const { workspaces: kind, credentials, cacheSize, mounts } = settings;
  const relay = relayTo(settings.remote, credentials, settings.knownAs);
  const recycled = (why: string): Promise<Workspaces> =>
    RecycledWorkspaces.open({
      folder: join(folder, 'workspaces'),
      relay,
      maxCount: settings.maxWorkspaces,
      maxBytes: cacheSize,
      why,
    });
  if (kind === 'recycled') return recycled('it was told to');
  const hidden = [folder, ...settings.hidden, credentials.clientKey, credentials.tokenFile].filter(
    (path) => path !== undefined,
  );
  try {
    return await SnapshottedWorkspaces.open({ folder, relay, cacheSize, mounts, hidden, log });
  } catch (error) {
    if (kind === 'auto') return recycled(`it cannot take snapshots: ${messageOf(error)}`);
    throw new KilnError(Code.FAILED_PRECONDITION, `cannot take snapshots here: ${messageOf(error)}`);
  }
}
