/* The entry point of each thread of `ChunkThreads`. */

import { workerData } from 'node:worker_threads';
import { CallPort } from '../../lib/threads/call-port.ts';
import { CHUNK_JOBS } from './chunk-jobs.ts';

new CallPort(workerData, CHUNK_JOBS);
