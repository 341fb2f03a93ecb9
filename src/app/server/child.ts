import type { Worker } from '../../execution/worker/worker.ts';

/** What a child process runs: a worker, a runner or a secondary server. All three start and stop as a worker does. */
export type ChildService = Pick<Worker, 'description' | 'joined' | 'done' | 'drain' | 'interrupt' | 'abandon'>;
