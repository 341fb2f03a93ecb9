import type { BuildsDeps } from '../deps.ts';
import type { BlobsByInstance } from '../explain/action-reader.ts';

/** What the code about tests needs of the analysis thread. */
export interface TestDeps extends Pick<BuildsDeps, 'db' | 'limits' | 'clock'> {
  readonly getBlobStore: BlobsByInstance;
}

/** The caller of a job about tests. */
export interface TestReader {
  readonly signal: AbortSignal;
  /** Returns whether the caller may see an instance. */
  readonly canSee: (instance: string) => Promise<boolean>;
}
