import { backfillIndex } from '../../cache/storage/index/backfill.ts';
import { BuildGridImport } from '../../cache/storage/index/buildgrid-import.ts';
import { findBuildGridIndexes } from '../../cache/storage/index/buildgrid-tables.ts';
import type { IndexedStore } from '../../cache/storage/index/indexed-store.ts';
import { mapSequentially } from '../../lib/async/batches.ts';
import { Code, hasCode } from '../../lib/errors.ts';
import type { ComponentConfig } from '../../lib/yaml/components.ts';
import { openComponentDatabase } from './components/connections.ts';
import type { ComponentRegistry } from './components/registry.ts';
import { openConfiguredStorage } from './components/storages.ts';

/** What `kiln index` did for one index. */
export interface IndexFillReport {
  readonly tag: string;
  readonly counts: BuildGridImport['counts'];
  /** Why blobs may have been left behind. With any of these, the command has failed. */
  readonly problems: readonly string[];
}

/**
 * Adds to each index the blobs in its storage. If its database has BuildGrid's index, the blobs that only that holds
 * are imported too. An index that is inside another must come before it in `components`.
 */
export async function fillIndexes(
  registry: ComponentRegistry,
  components: readonly ComponentConfig<'storage'>[],
): Promise<IndexFillReport[]> {
  const filled = await mapSequentially(components, async (component) => {
    const store = (await openConfiguredStorage(registry, component)) as IndexedStore;
    const { indexes, problems } =
      component.tag === 'sql-index'
        ? await findBuildGridIndexes(await openComponentDatabase(registry, component))
        : { indexes: [], problems: [] };
    const listed = await backfillIndex(store).catch((error) => {
      // A remote storage cannot be listed, but BuildGrid's index says what to look for there.
      if (indexes.length > 0 && hasCode(error, Code.UNIMPLEMENTED)) return 0;
      throw error;
    });
    const importer = new BuildGridImport(indexes, store);
    await importer.importWholeBlobs();
    return { tag: component.tag, store, listed, importer, problems };
  });
  return mapSequentially(filled, async ({ tag, store, listed, importer, problems }) => {
    await importer.joinSplicedBlobs([...new Set([store, ...filled.map((other) => other.store)])]);
    const counts = { ...importer.counts, indexed: listed + importer.counts.indexed };
    return { tag, counts, problems: [...problems, ...describeImportProblems(importer)] };
  });
}

function describeImportProblems({ counts, examples, external }: BuildGridImport): string[] {
  const problems: string[] = [];
  if (counts.unreadable > 0) {
    problems.push(`${counts.unreadable} of BuildGrid's entries cannot be imported (${examples.join('; ')})`);
  }
  if (external.missing > 0 && external.missing === external.listed) {
    problems.push(
      `the storage has none of the ${external.listed} blobs that BuildGrid's index says are there; check its path, bucket and prefixes`,
    );
  }
  return problems;
}
