import { createBatcher } from '../../lib/async/batcher.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { formatScopedName, parseScopedName } from '../../protocol/resource-name.ts';
import type { OperationRecord } from './operation-record.ts';
import type { JobStore } from './store/job-store.ts';

const MAX_BATCH = 64;

/** Loads operations (Execute requests) from the job store, and combines the loads of concurrent calls. */
export class OperationLoader {
  readonly #loadBatch: (id: string) => Promise<Map<string, OperationRecord>>;

  constructor(store: JobStore) {
    this.#loadBatch = createBatcher(MAX_BATCH, async (ids: string[]) => {
      const records = await store.loadOperations(ids);
      return new Map(records.map((record) => [record.id, record]));
    });
  }

  /** Loads the operation named `INSTANCE/ID`, or throws NOT_FOUND. */
  async get(name: string): Promise<OperationRecord> {
    return this.load(parseScopedName(name, 'name'));
  }

  /** Loads an operation, or throws NOT_FOUND. */
  async load({ instance, id }: Pick<OperationRecord, 'instance' | 'id'>): Promise<OperationRecord> {
    // PostgreSQL rejects text that contains a NUL, and no operation has such an id.
    const record = id.includes('\0') ? undefined : (await this.#loadBatch(id)).get(id);
    if (record?.instance === instance) return record;
    throw new KilnError(Code.NOT_FOUND, `there is no operation ${quote(formatScopedName(instance, id))}`);
  }
}
