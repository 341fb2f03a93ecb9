import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';

/** This is stored in every data directory, so `kind` must not change. */
export const DATA_DIR_FORMAT = { kind: 'data folder', version: 1 };

export function defaultDataDir(): string {
  return join(getXdgDirectory('XDG_DATA_HOME', '.local/share'), 'kiln');
}

export function defaultWorkDir(role: 'worker' | 'runner'): string {
  return join(getXdgDirectory('XDG_CACHE_HOME', '.cache'), 'kiln', role);
}

/** Returns the directory in which `kiln login` keeps the user's sessions. */
export function loginsDir(): string {
  return join(getXdgDirectory('XDG_CONFIG_HOME', '.config'), 'kiln', 'logins');
}

/** Returns an XDG base directory. The specification says to ignore a relative path in the variable. */
function getXdgDirectory(variable: string, fallbackInHome: string): string {
  const value = process.env[variable] ?? '';
  return isAbsolute(value) ? value : join(homedir(), fallbackInHome);
}

/** Returns the URL of the database that a server uses when it has no config file. */
export function defaultDatabaseUrl(dataDir: string): string {
  return `sqlite:///${join(dataDir, 'kiln.sqlite')}`;
}

/** Returns a file's path in Kiln's config directory, or in BuildGrid's if the file exists only there. */
export function resolveInConfigHome(name: string): string {
  const resolveForApp = (app: string): string => join(getXdgDirectory('XDG_CONFIG_HOME', '.config'), app, name);
  return [resolveForApp('kiln'), resolveForApp('buildgrid')].find(existsSync) ?? resolveForApp('kiln');
}

/** Looks for a config in the working directory, and then in the config directories. Returns `name` if there is none. */
export function findConfigFile(name: string): string {
  return [name, ...(isAbsolute(name) ? [] : [resolveInConfigHome(name)])].find(existsSync) ?? name;
}
