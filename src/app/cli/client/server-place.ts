import { existsSync, mkdirSync } from 'node:fs';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { defaultDatabaseUrl } from '../../config/paths.ts';
import type { ClientFlags } from '../connection-options.ts';

/** The flags of a command that either calls a server, or opens its database directly. */
export interface ServerPlaceFlags extends ClientFlags {
  dataDir?: string;
  config?: string;
  /** Where commander got the value of `remote`: 'cli', 'env' or 'default'. */
  remoteSource: string | undefined;
}

/** Returns whether to call a server. `--data-dir` and `--config` take precedence over KILN_REMOTE. */
export function isRemote({ dataDir, config, remoteSource }: ServerPlaceFlags): boolean {
  if (!dataDir && !config) return remoteSource !== 'default';
  if (remoteSource === 'cli') throw invalidArgument('--remote', 'it cannot be combined with --data-dir or --config');
  return false;
}

export function findDataDirDatabase(dataDir: string, createIfMissing = false): object {
  if (createIfMissing) mkdirSync(dataDir, { recursive: true, mode: 0o700 });
  if (existsSync(dataDir)) return { connectionString: defaultDatabaseUrl(dataDir) };
  throw new KilnError(Code.NOT_FOUND, `there is no data directory ${dataDir}; pass the server's with --data-dir`);
}
