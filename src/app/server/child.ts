import type { Worker } from '../../execution/worker/worker.ts';

export type ChildService = Pick<Worker, 'description' | 'joined' | 'done' | 'drain' | 'interrupt' | 'abandon'>;
