import { LRUCache } from 'lru-cache';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { MINUTE, MiB } from '../../lib/units.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import { readItem } from '../items.ts';
import type { BuildRow } from '../tables.ts';
import type { ConfiguredTest } from './build-tests.ts';
import { type CaseList, decodeCaseList } from './case-list.ts';
import { getReportsKey, readCaseList } from './case-reader.ts';
import type { TestDeps, TestReader } from './deps.ts';

const MAX_CACHED_BYTES = 96 * MiB;
const CACHE_TTL = 2 * MINUTE;
const MAX_QUEUED_LOADS = 256;
const LIST_OVERHEAD = 4096;
const OUTCOME_OVERHEAD = 160;
/** A report that is not in the cache this soon after its build began is taken to have never been uploaded. */
const RECENT = 30 * MINUTE;

/** Finds the cases of tests: in memory, in the database, or else in their reports in the CAS. */
export class CaseLists {
  readonly #deps: TestDeps;
  /** Lists are loaded one at a time, which bounds their memory. */
  readonly #queue = new SerialQueue(createQueueLimit('test reports', MAX_QUEUED_LOADS));
  readonly #cache = new LRUCache<string, CaseList>({
    maxSize: MAX_CACHED_BYTES,
    sizeCalculation: estimateSize,
    ttl: CACHE_TTL,
    ttlAutopurge: true,
  });

  constructor(deps: TestDeps) {
    this.#deps = deps;
  }

  /** Returns the cases that the job's caller may see. */
  async load(build: BuildRow, test: ConfiguredTest, context: TestReader): Promise<CaseList> {
    const key = `${build.id}\n${getReportsKey(test.runs)}`;
    const ifVisible = async (list: CaseList | undefined): Promise<CaseList | undefined> => {
      for (const instance of list?.instances ?? []) if (!(await context.canSee(instance))) return undefined;
      return list;
    };
    const loadUncached = async (): Promise<CaseList> => {
      const list = (await ifVisible(await this.readStored(build, test))) ?? (await this.read(build, test, context));
      // Another caller may be allowed to see more, and a missing report may yet be uploaded.
      if (!list.notes.some(({ kind }) => ['hidden', 'missing', 'not-uploaded'].includes(kind)))
        this.#cache.set(key, list);
      return list;
    };
    const findCached = (): Promise<CaseList | undefined> => ifVisible(this.#cache.get(key));
    return (await findCached()) ?? this.#queue.run(async () => (await findCached()) ?? loadUncached());
  }

  /** Returns the stored list, unless the test has reported more attempts since. It does not check who may see it. */
  async readStored({ id }: BuildRow, { label, configuration, runs }: ConfiguredTest): Promise<CaseList | undefined> {
    const data = await readItem(
      this.#deps.db.query,
      { build: id, kind: 'test-cases', owner: label },
      configuration.key,
    );
    const list = data && decodeCaseList(data);
    return list?.source === getReportsKey(runs) ? list : undefined;
  }

  /** Reads the reports from the CAS. */
  read(build: BuildRow, { runs }: ConfiguredTest, { canSee, signal }: TestReader): Promise<CaseList> {
    const { getBlobStore, limits, clock } = this.#deps;
    const isRecent = clock.now() - build.created_at < RECENT && !runs.some(({ cached }) => cached);
    return readCaseList(runs, { getBlobStore, maxReportSize: limits.testReportSize, canSee, isRecent, signal });
  }
}

function estimateSize({ cases, attempts }: CaseList): number {
  let size = LIST_OVERHEAD + attempts.length * OUTCOME_OVERHEAD;
  for (const [suite, name, outcomes] of cases) {
    size += OUTCOME_OVERHEAD + suite.length + name.length;
    for (const [, , , summary = '', detail = ''] of outcomes) size += OUTCOME_OVERHEAD + summary.length + detail.length;
  }
  return size;
}
