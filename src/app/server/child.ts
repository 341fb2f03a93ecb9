import type { Worker } from '../../execution/worker/worker.ts';

export type Child = Pick<Worker, 'description' | 'joined' | 'done' | 'drain' | 'interrupt' | 'abandon'>;
