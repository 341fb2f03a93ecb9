import { existsSync, mkdirSync, readdirSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hasErrno } from '../../../lib/errors.ts';
import { findKernelField, readKernelFile } from '../../../lib/linux/kernel-files.ts';
import type { MeasuredUsage } from '../../../protocol/resource-usage.ts';
import { forceKill, waitForProcessesToExit } from '../sandbox/processes.ts';
import type { GroupLimits, GroupSample, KernelIntervention } from './process-group.ts';

const CONTROLLERS = ['memory', 'pids', 'cpu', 'cpuacct'] as const;
export type Controller = (typeof CONTROLLERS)[number];

/** One control group. In v1 it has a directory in each controller's hierarchy, and in v2 they are all the same one. */
export class Cgroup {
  readonly #directories: Readonly<Record<Controller, string>>;

  constructor(getDirectory: (controller: Controller) => string) {
    const entries = CONTROLLERS.map((controller) => [controller, getDirectory(controller)]);
    this.#directories = Object.fromEntries(entries);
  }

  get directories(): string[] {
    return [...new Set(Object.values(this.#directories))];
  }

  child(name: string): Cgroup {
    return new Cgroup((controller) => join(this.#directories[controller], name));
  }

  create(): void {
    for (const directory of this.directories) mkdirSync(directory);
  }

  read(file: string): string {
    return readKernelFile(this.#locate(file));
  }

  readField(file: string, name: string): number {
    return findKernelField(this.read(file), name);
  }

  write(file: string, value: string | number): void {
    writeFileSync(this.#locate(file), String(value), { flag: 'r+' });
  }

  /** Writes a file that some kernels lack, such as those that need swap accounting. */
  writeIfPresent(file: string, value: string | number): void {
    if (existsSync(this.#locate(file))) this.write(file, value);
  }

  listProcesses(): number[] {
    return listCgroupProcesses(this.#directories.pids);
  }

  /** Kills the processes in the group and in its descendants, and removes them all. */
  async remove(): Promise<void> {
    for (const directory of this.directories) await removeCgroupDirectory(directory);
  }

  /** A file's name starts with its controller's. The files named `cgroup.*` are used only in v2. */
  #locate(file: string): string {
    return join(this.#directories[file.split('.')[0] as Controller] ?? this.#directories.memory, file);
  }
}

/** What differs between versions 1 and 2 of control groups. */
export interface CgroupVersion {
  readonly name: string;
  /** The file to which a process writes 0 to join a group. */
  readonly joinFile: string;
  /** Returns the group in which the worker may create its own. Throws, with the reason, if there is none. */
  openBase(): Cgroup;
  /** Sets up the group that holds the groups of all of a worker's actions. */
  configureParent(parent: Cgroup, limits: Omit<GroupLimits, 'processes'>): void;
  configure(group: Cgroup, limits: GroupLimits): void;
  readMemory(group: Cgroup): GroupSample['memory'];
  readUsage(group: Cgroup): MeasuredUsage;
  readOomKill(group: Cgroup): Exclude<KernelIntervention, 'processes'> | undefined;
}

export function listCgroupProcesses(directory: string): number[] {
  // A process in another PID namespace is listed as 0, which the filter drops along with the empty last line.
  return readKernelFile(join(directory, 'cgroup.procs')).split('\n').map(Number).filter(Boolean);
}

export function removeCgroupDirectory(directory: string): Promise<void> {
  return waitForProcessesToExit(() => !tryRemove(directory));
}

/** Returns whether the directory is gone. If it is still in use, this clears it for the next try. */
function tryRemove(directory: string): boolean {
  try {
    rmdirSync(directory);
    return true;
  } catch (error) {
    if (hasErrno(error, 'ENOENT')) return true;
    if (!hasErrno(error, 'EBUSY')) throw error;
  }
  for (const pid of listCgroupProcesses(directory)) forceKill(pid);
  for (const entry of readdirSync(directory, { withFileTypes: true })) {
    if (entry.isDirectory()) tryRemove(join(directory, entry.name));
  }
  return false;
}
