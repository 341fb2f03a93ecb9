/* The entry point of the builds thread. It serves each `BuildsThread` of its process on a port of its own. */

import { servePorts } from '../../lib/threads/serve-ports.ts';
import { serveBuildsPort } from './serve-port.ts';

/** This is the same as the scheduler's database thread has, since clients wait for both. */
const NICENESS = 5;

servePorts(NICENESS, serveBuildsPort);
