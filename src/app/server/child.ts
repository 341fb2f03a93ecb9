import type { Worker } from '../../execution/worker/worker.ts';

/**
 * What a child process runs: a worker, a CI runner, or one of the extra server processes of `--processes`. All three
 * start and stop as a worker does.
 */
export type ChildService = Pick<Worker, 'description' | 'joined' | 'done' | 'drain' | 'interrupt' | 'abandon'>;
