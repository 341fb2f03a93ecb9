import type { BuildsDeps } from '../deps.ts';
import type { BlobsByInstance } from '../explain/action-reader.ts';
import { UNKNOWN_INPUTS } from '../explain/input-diff.ts';
import type { ExecutionLogSource } from './execution-log.ts';

/** Reads no execution logs, so every build is explained from its cache requests. */
export class ExecutionLogs implements ExecutionLogSource {
  readonly deps: Pick<BuildsDeps, 'db'>;
  readonly getBlobStore: BlobsByInstance;

  constructor(deps: Pick<BuildsDeps, 'db'>, getBlobStore: BlobsByInstance) {
    this.deps = deps;
    this.getBlobStore = getBlobStore;
  }

  load: ExecutionLogSource['load'] = async () => ({});
  createDiffer: ExecutionLogSource['createDiffer'] = () => ({ diff: () => UNKNOWN_INPUTS });
}
