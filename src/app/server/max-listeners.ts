import { setMaxListeners } from 'node:events';

/**
 * A call's signal is heard by each request that the call has in progress, and Node 20 takes eleven listeners for a leak.
 * This changes the whole process, so it is for Kiln's own programs, and not for the library.
 */
export function allowManyListeners(): void {
  setMaxListeners(1000);
}
