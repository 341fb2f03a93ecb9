import { posix } from 'node:path';
import { errorMessage, invalidArgument, quote } from '../lib/errors.ts';
import { DOCKER_USER_PROPERTIES, type PlatformProperty, SANDBOX_PROPERTIES } from './platform.ts';

/** How an action's platform asks for its sandbox to be set up. The worker decides whatever is undefined. */
export interface SandboxSettings {
  /** The absolute path at which the command sees its input root. At `/`, the inputs are the whole file system. */
  readonly rootPath?: string;
  /** The user and the group that the command runs as. */
  readonly uid?: number;
  readonly gid?: number;
}

/** The input root has the same path for every action and worker, so an absolute path in an output is reproducible. */
export const DEFAULT_ROOT_PATH = '/kiln/root';

const RESERVED_DIRECTORIES = ['/dev', '/proc', '/sys', '/tmp', '/var/tmp'];
const MAX_ROOT_PATH_LENGTH = 255;
const MAX_ID = 2 ** 31 - 1;
const WELL_KNOWN_IDS = new Map([
  ['root', 0],
  ['nobody', 65534],
  ['nogroup', 65534],
]);

/** Throws INVALID_ARGUMENT if a value is malformed. An empty value counts as none. */
export function parseSandboxSettings(platform: readonly PlatformProperty[]): SandboxSettings {
  const values = new Map(platform);
  const parseProperty = <T>(name: string, parse: (text: string) => T): T | undefined => {
    const text = values.get(name);
    try {
      return text ? parse(text) : undefined;
    } catch (error) {
      throw invalidArgument(`action.platform: ${name}`, errorMessage(error));
    }
  };
  return {
    rootPath: parseProperty(SANDBOX_PROPERTIES.inputRoot, parseRootPath),
    uid: parseProperty(SANDBOX_PROPERTIES.uid, parseId),
    gid: parseProperty(SANDBOX_PROPERTIES.gid, parseId),
  };
}

/**
 * Returns the user and the group that `dockerUser` or `dockerRunAsRoot` asks for. It returns undefined for any name but
 * `root` and `nobody`, which only a worker that declares that it runs as that user is given.
 */
export function readDockerUser(
  platform: readonly PlatformProperty[],
): Pick<SandboxSettings, 'uid' | 'gid'> | undefined {
  const values = new Map(platform);
  const asRoot = /^(true|1)$/i.test(values.get(DOCKER_USER_PROPERTIES.asRoot) ?? '');
  return parseDockerUser(values.get(DOCKER_USER_PROPERTIES.user) || (asRoot ? 'root' : ''));
}

/** Parses Docker's `USER[:GROUP]`, or returns undefined if it has a name whose id depends on the system. */
export function parseDockerUser(text: string): Pick<SandboxSettings, 'uid' | 'gid'> | undefined {
  const [uid, gid = uid, ...rest] = text
    .split(':')
    .map((part) => WELL_KNOWN_IDS.get(part) ?? (/^\d{1,9}$/.test(part) ? Number(part) : Number.NaN));
  return rest.length > 0 || Number.isNaN(uid) || Number.isNaN(gid) ? undefined : { uid, gid };
}

/** Validates and normalizes the path at which a command is to see its input root. */
export function parseRootPath(text: string): string {
  if (!text.startsWith('/') || text.includes('\0') || Buffer.byteLength(text) > MAX_ROOT_PATH_LENGTH) {
    throw new Error(`${quote(text)} is not an absolute path of at most ${MAX_ROOT_PATH_LENGTH} bytes`);
  }
  const path = posix.resolve(text);
  const reserved = RESERVED_DIRECTORIES.find((directory) => `${path}/`.startsWith(`${directory}/`));
  if (reserved) throw new Error(`the sandbox has its own ${reserved}; choose a path outside it`);
  return path;
}

function parseId(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= MAX_ID) return Number(text);
  throw new Error(`${quote(text)} is not a number from 0 to ${MAX_ID}`);
}
