import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { tryOrError } from '../../../src/lib/results.ts';
import { processTable } from '../../support/processes.ts';

/** The threads that start on first use, such as the one that analyses builds, number at most this many. */
const LATE_THREADS = 3;
/** A thread's event loop has an epoll instance, an eventfd and the two ends of a pipe. */
const DESCRIPTORS_PER_THREAD = 4;
/** A late thread may connect to a database, and each of the three databases may open one more connection. */
const LATE_CONNECTIONS = LATE_THREADS + 3;
/** A connection to SQLite holds the file, and its write-ahead log twice. */
const DESCRIPTORS_PER_CONNECTION = 3;
/** These are for the connections that a process has made again, or keeps ready. */
const SPARE_DESCRIPTORS = 10;

export function descriptorsOf(pid) {
  return readdirSync(`/proc/${pid}/fd`).map((fd) => String(tryOrError(() => readlinkSync(`/proc/${pid}/fd/${fd}`))));
}

/** Throws if a process with no clients holds a file that is gone, or many more descriptors than it had at its start. */
export function expectAtRest({ name, pid }, atStart) {
  const held = descriptorsOf(pid);
  const predicate = `is held by the ${name}`;
  expectNone(
    predicate,
    held.filter((path) => / \(deleted\)$|\/store\/files\//.test(path)),
  );
  const expectGrowthWithin = (spare, matches) => {
    if (held.filter(matches).length > atStart.filter(matches).length + spare)
      expectNone(predicate, held.filter(matches));
  };
  const isEventLoop = (path) => path.includes('eventpoll');
  const isDatabase = (path) => path.includes('.sqlite');
  const lateThreads = Math.max(0, held.filter(isEventLoop).length - atStart.filter(isEventLoop).length);
  expectGrowthWithin(LATE_THREADS, isEventLoop);
  expectGrowthWithin(LATE_CONNECTIONS * DESCRIPTORS_PER_CONNECTION, isDatabase);
  // The store keeps segments of its log open for reading, up to a bound of its own.
  expectGrowthWithin(
    SPARE_DESCRIPTORS + lateThreads * DESCRIPTORS_PER_THREAD,
    (path) => !isDatabase(path) && !path.includes('/store/log/'),
  );
}

/** The processes, mounts and loop devices that name something in a folder. */
export function tracesOf(folder) {
  const mentions = (text) => String(text).includes(`${folder}/`);
  const surroundings = (pid) => [
    tryOrError(() => readFileSync(`/proc/${pid}/environ`)),
    tryOrError(() => readlinkSync(`/proc/${pid}/cwd`)),
    tryOrError(() => descriptorsOf(pid).join()),
  ];
  const processes = processTable().filter(({ pid, args }) => [args, ...surroundings(pid)].some(mentions));
  const lines = [readFileSync('/proc/self/mounts', 'utf8'), execFileSync('losetup', ['--list'], { encoding: 'utf8' })];
  return [
    ...processes.map(({ pid, args }) => `process ${pid}: ${args}`),
    ...lines.join('').split('\n').filter(mentions),
  ];
}

export function expectNone(predicate, things) {
  if (things.length > 0) throw new Error(`this ${predicate}:\n${things.join('\n')}`);
}

/** A folder of Kiln's holds only its format, its lock and these names. */
export function expectOnly(folder, ...names) {
  const others = readdirSync(folder).filter((name) => !['kiln-format', 'kiln-lock', ...names].includes(name));
  expectNone(`is left in ${folder}`, others);
}
