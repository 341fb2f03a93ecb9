import { errorMessage } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import type { ActionDirectories } from '../action-directories.ts';
import { runProbe } from '../sandbox/probe.ts';
import type { Sandbox } from '../sandbox/sandbox.ts';
import type { ActionLimitSettings } from './action-limits.ts';
import { readMemoryCapacity, readProcessCapacity } from './capacity.ts';
import { openControlGroups } from './control-groups.ts';
import { Limiter } from './limiter.ts';
import { createSystemOomCounter, type OomCounter } from './oom.ts';
import type { GroupLimits, ProcessGroups } from './process-group.ts';
import { WatchedGroups } from './watched-groups.ts';

export interface OpenLimiterOptions extends ActionLimitSettings {
  readonly slots: number;
  /** The worker's `--memory`. */
  readonly memory?: number;
  /** A directory on the disk that actions write to. */
  readonly path: string;
  readonly sandbox: Sandbox;
  readonly actionDirectories: ActionDirectories;
  readonly oomKills?: OomCounter;
  readonly log: Logger;
}

/**
 * The kernel's limit on all actions together is this much above the worker's capacity. The limiter should act first,
 * because it kills the largest action, whereas the kernel kills the largest process.
 */
const KERNEL_MARGIN = 9 / 8;

/** Returns a limiter that uses control groups if a command can be run in one, and that watches /proc otherwise. */
export async function openLimiter(options: OpenLimiterOptions): Promise<Limiter> {
  const capacity = { memory: readMemoryCapacity(options.memory), processes: readProcessCapacity() };
  const groups = await probeControlGroups(options, { ...capacity, cpus: options.slots }).catch(
    (error) => new WatchedGroups(errorMessage(error), options.oomKills ?? createSystemOomCounter()),
  );
  return new Limiter({ ...options, groups, capacity });
}

/** Throws an error whose message completes the sentence "the worker watches its actions, since …". */
async function probeControlGroups(options: OpenLimiterOptions, total: GroupLimits): Promise<ProcessGroups> {
  if (process.platform !== 'linux') throw new Error('this is not Linux; only the disk limit is enforced');
  if (options.cgroups === 'off') throw new Error('--cgroups is off');
  let groups: ProcessGroups | undefined;
  try {
    groups = await openControlGroups({ ...total, memory: Math.floor(total.memory * KERNEL_MARGIN) });
    await using directory = options.actionDirectories.create();
    await using group = groups.create(total);
    await runProbe(options.sandbox, directory, { group });
    return groups;
  } catch (error) {
    await groups?.[Symbol.asyncDispose]();
    throw new Error(`the worker cannot use control groups (${errorMessage(error)})`);
  }
}
