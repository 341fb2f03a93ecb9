import type { Action, Command } from '../proto/reapi.ts';
import { quote } from './errors.ts';

/** One property of a platform. A name may come with several values. */
export type Property = readonly [name: string, value: string];

/** These turn a sandbox's network on or off. `dockerNetwork` is the name that other servers' users know. */
const NETWORK_SETTINGS = ['network', 'dockerNetwork'];
const NETWORK_OFF = ['', 'off', 'none', 'false'];

/** Version 2.2 of the protocol moved the platform from the command to the action. */
export function platformOf(action: Action, command: Command): Property[] {
  const properties = action.platform?.properties.length ? action.platform.properties : command.platform?.properties;
  return properties?.map(({ name, value }) => [name, value]) ?? [];
}

/** Whether a property tells a worker how to run an action. All others say which workers may. */
export function isWorkerSetting([name]: Property): boolean {
  return NETWORK_SETTINGS.includes(name);
}

export function wantsNetwork(platform: readonly Property[]): boolean {
  return platform.some(
    ([name, value]) => NETWORK_SETTINGS.includes(name) && !NETWORK_OFF.includes(value.toLowerCase()),
  );
}

export function parseProperty(text: string): Property {
  const [name, value] = text.split(/=(.*)/s);
  if (!name || value === undefined) throw new Error(`${quote(text)} is not NAME=VALUE`);
  return [name, value];
}
