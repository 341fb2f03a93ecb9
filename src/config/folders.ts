import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';

export function defaultDataDir(): string {
  return join(baseFolder('XDG_DATA_HOME', '.local/share'), 'kiln');
}

export function defaultWorkDir(): string {
  return join(baseFolder('XDG_CACHE_HOME', '.cache'), 'kiln', 'worker');
}

/** The XDG specification has a relative path ignored. */
function baseFolder(variable: string, underHome: string): string {
  const given = process.env[variable] ?? '';
  return isAbsolute(given) ? given : join(homedir(), underHome);
}

/** A relative name that is not in the working directory is looked for in Kiln's config folder, then in BuildGrid's. */
export function findConfig(given: string): string {
  const folders = ['kiln', 'buildgrid'].map((name) => join(baseFolder('XDG_CONFIG_HOME', '.config'), name));
  return [given, ...(isAbsolute(given) ? [] : folders.map((folder) => join(folder, given)))].find(existsSync) ?? given;
}
