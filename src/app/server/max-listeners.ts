import { setMaxListeners } from 'node:events';

/**
 * Raises Node's threshold for its listener leak warning. Every request that a call has in flight listens to the call's
 * abort signal, and Node 20 warns at the eleventh listener. This affects the whole process, so Kiln's own programs call
 * it and the library does not.
 */
export function allowManyListeners(): void {
  setMaxListeners(1000);
}
