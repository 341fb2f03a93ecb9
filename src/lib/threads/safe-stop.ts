import { getHeapStatistics } from 'node:v8';

/*
 * Node can stop a worker thread anywhere: on request, when its heap is full, or when the process exits. If the thread is
 * inside the SQLite addon at that moment, the addon throws a C++ exception that aborts the whole process. So a thread
 * marks its calls to the addon in shared memory, and exits by itself, between two of them, when it has to stop.
 */

/** What a `SharedThread` gives its worker. */
export interface StopSettings {
  readonly flags: Int32Array;
  /** The thread exits if its heap is larger than this before a call, so that the heap cannot fill up during one. */
  readonly maxHeapBytes?: number;
}

export const HEAP_FULL_EXIT_CODE = 100;
/** These are indexes into `flags`. Each side sets its own flag before it reads the other's. */
const IS_IN_ADDON = 0;
const MUST_STOP = 1;

let ownSettings: StopSettings | undefined;

/** A new thread counts as inside the addon, since it is going to load it. */
export function createStopSettings(maxHeapBytes?: number): StopSettings {
  const flags = new Int32Array(new SharedArrayBuffer(2 * Int32Array.BYTES_PER_ELEMENT));
  flags[IS_IN_ADDON] = 1;
  return { flags, maxHeapBytes };
}

/**
 * Keeps a thread from entering the addon again, and blocks for up to `waitMs` for it to leave. Returns true if it may be
 * terminated. Otherwise it exits by itself when its call returns.
 */
export function requestStop({ flags }: StopSettings, waitMs: number): boolean {
  Atomics.store(flags, MUST_STOP, 1);
  return Atomics.wait(flags, IS_IN_ADDON, 1, waitMs) !== 'timed-out';
}

/** A worker calls this once it has loaded its modules. */
export function enableSafeStop(settings: StopSettings): void {
  ownSettings = settings;
  leaveAddon(settings);
}

/** Runs a synchronous call to a native addon, during which this thread must not be stopped. */
export function callAddon<T>(call: () => T): T {
  if (!ownSettings) return call();
  const { flags, maxHeapBytes } = ownSettings;
  if (maxHeapBytes && getHeapStatistics().used_heap_size > maxHeapBytes) exitThread(HEAP_FULL_EXIT_CODE);
  Atomics.store(flags, IS_IN_ADDON, 1);
  try {
    if (Atomics.load(flags, MUST_STOP)) throw new Error('the thread is stopping');
    return call();
  } finally {
    leaveAddon(ownSettings);
  }
}

function leaveAddon({ flags }: StopSettings): void {
  Atomics.store(flags, IS_IN_ADDON, 0);
  if (!Atomics.load(flags, MUST_STOP)) return;
  Atomics.notify(flags, IS_IN_ADDON);
  exitThread(1);
}

/** In a worker, `process.exit` ends only the thread. */
function exitThread(code: number): never {
  process.exit(code);
}
