import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';

export function defaultDataDir(): string {
  return join(baseFolder('XDG_DATA_HOME', '.local/share'), 'kiln');
}

export function defaultWorkDir(role: 'worker' | 'runner'): string {
  return join(baseFolder('XDG_CACHE_HOME', '.cache'), 'kiln', role);
}

/** The XDG specification has a relative path ignored. */
function baseFolder(variable: string, underHome: string): string {
  const given = process.env[variable] ?? '';
  return isAbsolute(given) ? given : join(homedir(), underHome);
}

/** The database of a server that has no config file. */
export function databaseUrlIn(dataDir: string): string {
  return `sqlite:///${join(dataDir, 'kiln.sqlite')}`;
}

/** A file in Kiln's config folder, or else in BuildGrid's if that has it. */
export function inConfigHome(name: string): string {
  const of = (app: string): string => join(baseFolder('XDG_CONFIG_HOME', '.config'), app, name);
  return [of('kiln'), of('buildgrid')].find(existsSync) ?? of('kiln');
}

/** A relative name that is not in the working directory is looked for in those folders. */
export function findConfig(given: string): string {
  return [given, ...(isAbsolute(given) ? [] : [inConfigHome(given)])].find(existsSync) ?? given;
}
