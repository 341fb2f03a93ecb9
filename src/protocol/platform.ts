import { quote } from '../lib/errors.ts';
import { ESTIMATE_PROPERTIES } from './estimates.ts';
import type { Action, Command } from './proto/reapi.ts';

/** One property of a platform. A platform may list the same name with several values. */
export type PlatformProperty = readonly [name: string, value: string];

/** These properties turn a sandbox's network on or off. `dockerNetwork` is the name that other servers use. */
const NETWORK_PROPERTIES = ['network', 'dockerNetwork'];
const NETWORK_OFF_VALUES = ['', 'off', 'none', 'false'];

/** Buildfarm's property denies the network if true, whatever the others say, and gives it if false. */
export const BLOCK_NETWORK_PROPERTY = 'block-network';

/**
 * These properties ask a worker to keep a process or a workspace from one action to the next. They are only hints: a
 * worker that ignores them still produces the right result.
 */
export const REUSE_PROPERTIES = {
  /** Bazel sets this to identify the tool of a persistent worker, which is a process that runs many actions. */
  workerKey: 'persistentWorkerKey',
  /** This names the encoding of that process's requests and responses: `proto` or `json`. */
  protocol: 'persistentWorkerProtocol',
  /** This asks for the directory in which an earlier action ran. */
  recycle: 'recycle-runner',
  /** This keeps the earlier action's files in that directory. */
  preserve: 'preserve-workspace',
  /** This lists globs for the earlier inputs that are removed even so. */
  clean: 'clean-workspace-inputs',
} as const;

/** The server adds this property to a scoped action that asks for reuse, so that it shares nothing with other scopes. */
export const SCOPE_PROPERTY = 'kiln.cache-scope';

/** These properties bound the memory and the disk space that an action may use. */
export const LIMIT_PROPERTIES = { memory: 'memory-limit', disk: 'disk-limit' } as const;

/** These properties say where a command sees its input root, and who it runs as. The last two are BuildStream's. */
export const SANDBOX_PROPERTIES = { inputRoot: 'input-root', uid: 'unixUID', gid: 'unixGID' } as const;

/** With the value `false`, an action gets its own copy of every input, and no overlay mount. */
const SHARE_INPUTS_PROPERTY = 'share-inputs';

/** These properties are how Bazel projects choose the user. Only a worker that offers them is given such an action. */
export const DOCKER_USER_PROPERTIES = { user: 'dockerUser', asRoot: 'dockerRunAsRoot' } as const;

export const IMAGE_PROPERTY = 'container-image';
const NO_IMAGE_VALUES = ['', 'none'];

/** The properties that tell any worker how to run an action. known-properties.ts lists all the others. */
export const WORKER_SETTINGS: readonly string[] = [
  ...NETWORK_PROPERTIES,
  ...Object.values(REUSE_PROPERTIES),
  ...Object.values(LIMIT_PROPERTIES),
  ...ESTIMATE_PROPERTIES,
  SHARE_INPUTS_PROPERTY,
];

/** Returns the action's platform, or else the command's, which is where it was before REAPI 2.2. */
export function getPlatformProperties(action: Action, command: Command): PlatformProperty[] {
  const properties = action.platform?.properties.length ? action.platform.properties : command.platform?.properties;
  return properties?.map(({ name, value }) => [name, value]) ?? [];
}

/** Whether a property is a setting, in Kiln's own spelling. No property set can refuse it or match on it. */
export function isWorkerSetting([name, value]: PlatformProperty): boolean {
  return WORKER_SETTINGS.includes(name) || (name === IMAGE_PROPERTY && NO_IMAGE_VALUES.includes(value));
}

export function wantsNetwork(platform: readonly PlatformProperty[]): boolean {
  const blocks = platform.filter(([name]) => name === BLOCK_NETWORK_PROPERTY);
  if (blocks.length > 0) return blocks.every(([, value]) => /^(false|0)$/i.test(value));
  return platform.some(
    ([name, value]) => NETWORK_PROPERTIES.includes(name) && !NETWORK_OFF_VALUES.includes(value.toLowerCase()),
  );
}

export function wantsOwnInputs(platform: readonly PlatformProperty[]): boolean {
  return platform.some(([name, value]) => name === SHARE_INPUTS_PROPERTY && value.toLowerCase() === 'false');
}

/** Returns the image name without its `docker://` prefix, or undefined if the value asks for no image. */
export function parseImage(text: string): string | undefined {
  if (NO_IMAGE_VALUES.includes(text.toLowerCase())) return undefined;
  const [, name] = /^docker:\/\/([a-z0-9][\w.:/@-]{0,500})$/i.exec(text) ?? [];
  if (name) return name;
  throw new Error(`${quote(text)} is not docker://IMAGE`);
}

/** Validates an image that a worker offers. See `matchesPattern`. */
export function parseImagePattern(text: string): string {
  // The lookahead rejects a bare `docker://`, while `docker://*` is allowed.
  if (/^docker:\/\/(?=.)[\w.:/@-]{0,500}\*?$/.test(text)) return text;
  throw new Error(`${quote(text)} is not docker://IMAGE or docker://PREFIX*`);
}

/** Validates the name of a property to ignore. See `matchesPattern`. */
export function parsePropertyPattern(text: string): string {
  if (/^[^=*,\s]+\*?$/.test(text)) return text;
  throw new Error(`${quote(text)} is not NAME or PREFIX*; give one name, without its value`);
}

/** Whether `pattern` covers `text`. A pattern that ends in `*` matches all text with that prefix. */
export function matchesPattern(pattern: string, text: string): boolean {
  return pattern.endsWith('*') ? text.startsWith(pattern.slice(0, -1)) : text === pattern;
}

/**
 * This property marks an action as a CI run. Only runners, the workers that execute CI runs, have it, and they take
 * only actions that request it.
 */
export const RUNNER_PROPERTY: PlatformProperty = ['kiln.runner', 'true'];

/** The pool that a runner joins, and that a `self_hosted` job in a workflow file requests, unless it names another. */
export const DEFAULT_RUNNER_POOL: PlatformProperty = ['Pool', 'workflows'];
/** A runner advertises this if it isolates runs in containers or VMs, of which it takes snapshots. */
export const HAS_CONTAINERS: PlatformProperty = ['kiln.containers', 'true'];
/** A runner advertises this if each run gets a virtual machine. A run that needs one names it as a property. */
export const HAS_VIRTUAL_MACHINES: PlatformProperty = ['kiln.vm', 'true'];
/** A runner advertises this if it accepts runs from callers who may not write to the action cache. */
export const ACCEPTS_UNTRUSTED_RUNS: PlatformProperty = ['kiln.untrusted-runs', 'true'];
/** A runner advertises this if no untrusted run can read the workspace of another run. */
export const ISOLATES_SECRETS: PlatformProperty = ['kiln.keeps-secrets', 'true'];

/** A worker that offers this property takes only the jobs that ask for one of its pools. */
export const RESERVED_PROPERTY: PlatformProperty = ['kiln.reserved', 'true'];

/** A worker offers this property once for each name that it ignores. It then fits a job with any value for that name. */
export const IGNORES_PROPERTY = 'kiln.ignores';
