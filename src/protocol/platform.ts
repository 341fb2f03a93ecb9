import { quote } from '../lib/errors.ts';
import { ESTIMATE_PROPERTIES } from './estimates.ts';
import type { Action, Command } from './proto/reapi.ts';

/** One property of a platform. A name may come with several values. */
export type PlatformProperty = readonly [name: string, value: string];

/** These turn a sandbox's network on or off. `dockerNetwork` is the name that other servers' users know. */
const NETWORK_PROPERTIES = ['network', 'dockerNetwork'];
const NETWORK_OFF_VALUES = ['', 'off', 'none', 'false'];

/** These ask a worker to keep something from one action to the next. One that does not still gets the right result. */
export const REUSE_PROPERTIES = {
  workerKey: 'persistentWorkerKey',
  protocol: 'persistentWorkerProtocol',
  recycle: 'recycle-runner',
  preserve: 'preserve-workspace',
  clean: 'clean-workspace-inputs',
} as const;

export const IMAGE_PROPERTY = 'container-image';
const NO_IMAGE_VALUES = ['', 'none'];

const WORKER_SETTINGS: readonly string[] = [
  ...NETWORK_PROPERTIES,
  ...Object.values(REUSE_PROPERTIES),
  ...ESTIMATE_PROPERTIES,
];

/** Version 2.2 of the protocol moved the platform from the command to the action. */
export function getPlatformProperties(action: Action, command: Command): PlatformProperty[] {
  const properties = action.platform?.properties.length ? action.platform.properties : command.platform?.properties;
  return properties?.map(({ name, value }) => [name, value]) ?? [];
}

/** Whether a property tells a worker how to run an action. All others say which workers may. */
export function isWorkerSetting([name, value]: PlatformProperty): boolean {
  return WORKER_SETTINGS.includes(name) || (name === IMAGE_PROPERTY && NO_IMAGE_VALUES.includes(value));
}

export function wantsNetwork(platform: readonly PlatformProperty[]): boolean {
  return platform.some(
    ([name, value]) => NETWORK_PROPERTIES.includes(name) && !NETWORK_OFF_VALUES.includes(value.toLowerCase()),
  );
}

export function parsePlatformProperty(text: string): PlatformProperty {
  const [name, value] = text.split(/=(.*)/s);
  if (!name || value === undefined) throw new Error(`${quote(text)} is not NAME=VALUE`);
  return [name, value];
}

/** The name without `docker://`. */
export function parseImage(text: string): string | undefined {
  if (NO_IMAGE_VALUES.includes(text)) return undefined;
  const [, name] = /^docker:\/\/([a-z0-9][\w.:/@-]{0,500})$/i.exec(text) ?? [];
  if (name) return name;
  throw new Error(`${quote(text)} is not docker://IMAGE`);
}

export function parseImagePattern(text: string): string {
  if (/^docker:\/\/(?=.)[\w.:/@-]{0,500}\*?$/.test(text)) return text;
  throw new Error(`${quote(text)} is not docker://IMAGE, or the start of that and then *`);
}

/** An image that a worker offers may end in `*`, and then stands for all that begin as it does. */
export function matchesImage(pattern: string, image: string): boolean {
  return pattern.endsWith('*') ? image.startsWith(pattern.slice(0, -1)) : image === pattern;
}

/** Marks a whole CI run. Only runners have this property, and they take only the jobs that ask for it. */
export const RUNNER_PROPERTY: PlatformProperty = ['kiln.runner', 'true'];
