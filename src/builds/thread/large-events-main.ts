/* The entry point of the thread for large events, which would hold up every other build in the builds thread. */

import { GarbageLimit } from '../../lib/threads/garbage-limit.ts';
import { servePorts } from '../../lib/threads/serve-ports.ts';
import { serveBuildsPort } from './serve-port.ts';

/** This is above the builds thread's, so that other builds' events go first. */
const NICENESS = 10;

const garbageLimit = new GarbageLimit();

servePorts(NICENESS, (port) => serveBuildsPort(port, (job) => garbageLimit.during(job)));
