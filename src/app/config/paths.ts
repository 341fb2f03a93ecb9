import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';

export function defaultDataDir(): string {
  return join(getXdgDirectory('XDG_DATA_HOME', '.local/share'), 'kiln');
}

export function defaultWorkDir(role: 'worker' | 'runner'): string {
  return join(getXdgDirectory('XDG_CACHE_HOME', '.cache'), 'kiln', role);
}

/** The XDG specification has a relative path ignored. */
function getXdgDirectory(variable: string, fallbackInHome: string): string {
  const value = process.env[variable] ?? '';
  return isAbsolute(value) ? value : join(homedir(), fallbackInHome);
}

/** The database of a server that has no config file. */
export function defaultDatabaseUrl(dataDir: string): string {
  return `sqlite:///${join(dataDir, 'kiln.sqlite')}`;
}

/** A file in Kiln's config folder, or else in BuildGrid's if that has it. */
export function resolveInConfigHome(name: string): string {
  const resolveForApp = (app: string): string => join(getXdgDirectory('XDG_CONFIG_HOME', '.config'), app, name);
  return [resolveForApp('kiln'), resolveForApp('buildgrid')].find(existsSync) ?? resolveForApp('kiln');
}

/** A relative name that is not in the working directory is looked for in those folders. */
export function findConfigFile(name: string): string {
  return [name, ...(isAbsolute(name) ? [] : [resolveInConfigHome(name)])].find(existsSync) ?? name;
}
