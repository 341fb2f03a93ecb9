import type { Job } from './tables.ts';

/** The payload of the topic `queueWithAffinity`, which is sent as JSON. */
export type QueuedJobNotice = Pick<Job, 'id' | 'platform' | 'affinity' | 'learned_memory'>;

/** The database notification topics. All replicas that share a database must agree on these names. */
export const schedulerTopics = {
  /** A job was queued. The payload is its platform, or is empty to wake every idle bot (worker). */
  queue: (pool: string): string => `queue ${pool}`,
  /** A new job that has an affinity is announced here instead, with a `QueuedJobNotice`. */
  queueWithAffinity: (pool: string): string => `affinity ${pool}`,
  /** A bot joined or left, or changed its properties. */
  bots: (pool: string): string => `bots ${pool}`,
  /** The job changed, or one of the operations (Execute requests) that wait for it did. */
  job: (id: string): string => `job ${id}`,
  /** A bot's session lost a lease, was closed, or received a newer UpdateBotSession call. */
  session: (id: string): string => `session ${id}`,
};
