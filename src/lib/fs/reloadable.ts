import { type BigIntStats, statSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { errorMessage } from '../errors.ts';
import type { Logger } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { SECOND } from '../units.ts';

/** A value that was read from files, and that is replaced when they change. */
export interface Reloadable<T> {
  readonly current: T;
  /** Calls `listener` each time that `current` has been read again. It must not throw. */
  onChange(listener: (value: T) => void): Disposable;
}

export interface FileSource<T> {
  /** What the files hold, as the log names it, such as `the ACL`. */
  readonly name: string;
  /** The files that make up the value. The first one labels its metrics. */
  readonly paths: readonly [string, ...string[]];
  /** Reads and checks the files. If they cannot be used, it throws an error that says why. */
  read(): T;
}

/** Where reloads are reported. A worker or a runner has no metrics. */
export interface ReloadTelemetry {
  readonly log: Pick<Logger, 'info' | 'warn' | 'error'>;
  readonly metrics?: Metrics;
}

/**
 * The files are polled, because inotify misses a swapped symbolic link higher up the path, which is how Kubernetes
 * updates a mounted secret, and any change to a network file system. Files change in real time, so no `Clock` is used.
 */
const POLL_INTERVAL = SECOND / 2;
/** A failed read is repeated after this many polls, since it may pass later, as when a certificate becomes valid. */
const POLLS_BETWEEN_RETRIES = 60;
const NOT_A_FILE = 'not a regular file';

const RELOADS = {
  name: 'kiln_file_reloads_total',
  help: 'Reloads of a certificate, ACL or secret file, by whether its contents were taken (ok) or refused (failed).',
  labels: ['file', 'result'],
} as const;
const RELOAD_FAILING = {
  name: 'kiln_file_reload_failing',
  help: 'Is 1 while a certificate, ACL or secret file cannot be used, and the server keeps its earlier contents.',
  labels: ['file'],
} as const;

/** A signal concerns the whole process, so this set is not kept by each server. */
const reloadListeners = new Set<() => void>();

/** Reads all the watched files of this process again at once, as SIGHUP asks. */
export function reloadWatchedFiles(): void {
  for (const listener of reloadListeners) listener();
}

/** Calls `listener` at each `reloadWatchedFiles`. */
export function onReloadRequest(listener: () => void): Disposable {
  reloadListeners.add(listener);
  return { [Symbol.dispose]: () => void reloadListeners.delete(listener) };
}

/**
 * Holds the value of some files, and reads them again when they change or `reloadWatchedFiles` is called. The
 * constructor throws if they cannot be used. A later failure keeps the earlier value, and is logged and counted.
 */
export class WatchedFiles<T> implements Reloadable<T>, Disposable {
  readonly #source: FileSource<T>;
  readonly #telemetry: ReloadTelemetry;
  readonly #listeners = new Set<(value: T) => void>();
  #current: T;
  /** The state of the files just before they were last read, and at the last poll. */
  #versionRead: string;
  #versionPolled: string;
  #pollsSinceRead = 0;
  #problem: string | undefined;
  #timer: NodeJS.Timeout | undefined;
  /** This is set for as long as the files are watched. */
  #requests: Disposable | undefined;

  constructor(source: FileSource<T>, telemetry: ReloadTelemetry) {
    this.#source = source;
    this.#telemetry = telemetry;
    this.#versionRead = source.paths.map(readVersionSync).join();
    this.#versionPolled = this.#versionRead;
    this.#current = source.read();
    // A pipe, such as the shell's `<(command)`, can be read only once.
    if (this.#versionRead.includes(NOT_A_FILE)) return;
    const [file] = source.paths;
    telemetry.metrics?.gauge(RELOAD_FAILING, () => [[{ file }, this.#problem ? 1 : 0]]);
    for (const result of ['ok', 'failed']) telemetry.metrics?.counter(RELOADS).inc({ file, result }, 0);
    this.#requests = onReloadRequest(() => this.#read({ isRetry: false }));
    this.#schedulePoll();
  }

  get current(): T {
    return this.#current;
  }

  onChange(listener: (value: T) => void): Disposable {
    this.#listeners.add(listener);
    return { [Symbol.dispose]: () => void this.#listeners.delete(listener) };
  }

  [Symbol.dispose](): void {
    this.#requests?.[Symbol.dispose]();
    this.#requests = undefined;
    clearTimeout(this.#timer);
  }

  #schedulePoll(): void {
    this.#timer = setTimeout(() => void this.#poll(), POLL_INTERVAL).unref();
  }

  async #poll(): Promise<void> {
    const version = (await Promise.all(this.#source.paths.map(readVersion))).join();
    if (!this.#requests) return;
    // A change is read once two polls agree, because the first half of a secret or an ACL may be valid by itself.
    const isSettled = version === this.#versionPolled;
    this.#versionPolled = version;
    this.#schedulePoll();
    if (!isSettled) return;
    if (version !== this.#versionRead) this.#read({ isRetry: false });
    else if (this.#problem && ++this.#pollsSinceRead >= POLLS_BETWEEN_RETRIES) this.#read({ isRetry: true });
  }

  #read({ isRetry }: { isRetry: boolean }): void {
    const { name, paths } = this.#source;
    const { log, metrics } = this.#telemetry;
    const [file] = paths;
    const versions = paths.map(readVersionSync);
    this.#versionRead = versions.join();
    this.#pollsSinceRead = 0;
    let value: T;
    try {
      // Opening a named pipe would block the process until something wrote to it.
      if (versions.includes(NOT_A_FILE)) throw new Error(`${paths[versions.indexOf(NOT_A_FILE)]} is ${NOT_A_FILE}`);
      value = this.#source.read();
    } catch (error) {
      this.#problem = errorMessage(error);
      if (isRetry) return;
      log.error(`cannot reload ${name}, so the earlier one stays in use: ${this.#problem}`);
      metrics?.counter(RELOADS).inc({ file, result: 'failed' });
      return;
    }
    this.#problem = undefined;
    this.#current = value;
    for (const listener of this.#listeners) listener(value);
    log.info(`reloaded ${name} from ${paths.join(', ')}`);
    metrics?.counter(RELOADS).inc({ file, result: 'ok' });
  }
}

/** Returns a text that changes whenever the file does, or a symbolic link on the way to it leads to another. */
function describeVersion(stats: BigIntStats): string {
  return stats.isFile() ? [stats.dev, stats.ino, stats.size, stats.mtimeNs, stats.ctimeNs].join(':') : NOT_A_FILE;
}

function readVersion(path: string): Promise<string> {
  return stat(path, { bigint: true }).then(describeVersion, () => 'unreadable');
}

function readVersionSync(path: string): string {
  try {
    return describeVersion(statSync(path, { bigint: true }));
  } catch {
    return 'unreadable';
  }
}
