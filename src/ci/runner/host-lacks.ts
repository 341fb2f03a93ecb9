import { existsSync } from 'node:fs';
import { findProgram } from '../../lib/fs/files.ts';

/** Something that keeps a host from providing a kind of workspace. Both fields are clauses, for `kiln doctor`. */
export interface HostLack {
  readonly problem: string;
  readonly fix: string;
}

export interface HostRequirements {
  /** The Debian package of each program that must be on the PATH. */
  readonly programs?: Readonly<Record<string, string>>;
  /** The PATH to search, if it is not this process's. */
  readonly searchPath?: string;
  /** The kernel module of each device that must exist. */
  readonly devices?: Readonly<Record<string, string>>;
}

/** Returns one entry for the missing programs and one for the missing devices, if there are any. */
export function findLacks({ programs = {}, devices = {}, searchPath }: HostRequirements): HostLack[] {
  const describe = (
    providers: Readonly<Record<string, string>>,
    isPresent: (name: string) => unknown,
    command: string,
  ): HostLack[] => {
    const missing = Object.keys(providers).filter((name) => !isPresent(name));
    if (missing.length === 0) return [];
    const needed = new Set(missing.map((name) => providers[name]));
    return [{ problem: `this host lacks ${missing.join(', ')}`, fix: `run \`${command} ${[...needed].join(' ')}\`` }];
  };
  const isInstalled = (name: string): unknown => findProgram(name, searchPath);
  return [...describe(programs, isInstalled, 'apt install'), ...describe(devices, existsSync, 'modprobe -a')];
}
