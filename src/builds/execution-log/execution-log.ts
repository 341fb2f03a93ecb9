import type { ComparableCommand } from '../explain/comparable-command.ts';
import type { InputDiff, InputListing } from '../explain/input-diff.ts';
import type { BuildRow } from '../tables.ts';

/** One run of a command, or one cache hit in its place, as Bazel's execution log reports it. */
export interface LoggedSpawn {
  readonly target: string;
  readonly mnemonic: string;
  /** The action digest in the form of `formatDigest`, or empty if Bazel computed none. */
  readonly digest: string;
  /** A hit may be in Bazel's disk cache, as well as in the remote cache. */
  readonly outcome: 'hit' | 'ran' | 'failed';
  /** False if Bazel may not put the result in a remote cache. */
  readonly isCacheable: boolean;
  /** When the spawn started by the client's clock, in milliseconds since the Unix epoch, or 0 if the log does not say. */
  readonly startedAt: number;
  /** The spawn's total time, which may include a wait for resources before `startedAt`. */
  readonly durationMs: number;
  /** How long the command itself ran, or 0 if that is not known. */
  readonly runMs: number;
  /** The files that were produced, as lines that `parseFileLines` reads. A directory is given as its first few files. */
  readonly outputs: string;
  /** Returns the position of a declared output, for `getOutputPath`, or -1. */
  findOutput(path: string): number;
  getOutputPath(position: number): string;
}

/** The index of one build's execution log. A spawn is named by its position, which is the order in which they ended. */
export interface ExecutionLog {
  /** The instance that the log was uploaded to. */
  readonly instance: string;
  readonly spawnCount: number;
  getSpawn(spawn: number): LoggedSpawn;
  /** Returns the declared output paths, sorted, whether or not they were produced. */
  listOutputPaths(spawn: number): string[];
  getCommand(spawn: number): ComparableCommand;
  /** Returns a hash of the command. Equal commands have equal hashes in any two logs. */
  hashCommand(spawn: number): string;
  /** Returns a hash of the command, the inputs and the output paths. */
  hashDefinition(spawn: number): string;
  /**
   * Lists the inputs as they would be in the action's input root, with runfiles trees expanded. Returns undefined if
   * there are more than `maxCount`.
   */
  listInputs(spawn: number, maxCount: number): InputListing | undefined;
  /** Yields the inputs and outputs of all spawns, but for empty files. */
  listFiles(): Iterable<[hash: string, path: string]>;
}

export interface SpawnRef {
  readonly log: ExecutionLog;
  readonly spawn: number;
}

/** Compares the inputs of spawns. It names a file in a runfiles tree by its path in the execution root. */
export interface SpawnDiffer {
  diff(before: SpawnRef, after: SpawnRef): InputDiff;
}

/** With `revision`, the result is at least as recent as the row. Without it, it may be what was loaded last. */
export type LoggedBuild = Pick<BuildRow, 'id'> & Partial<Pick<BuildRow, 'revision'>>;

/** Finds the execution logs of builds. */
export interface ExecutionLogSource {
  /**
   * Returns a build's log, which it indexes first if that has not been done. If the build names a log that cannot be
   * used, `problem` is a sentence that says why and what to do. Neither field is set if the build has no log.
   */
  load(build: LoggedBuild, signal: AbortSignal): Promise<{ log?: ExecutionLog; problem?: string }>;

  /** Returns a differ for one explanation. It remembers its results, since most spawns share inputs. */
  createDiffer(): SpawnDiffer;
}
