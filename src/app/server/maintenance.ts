import { backfillIndex, importInlineBlobs } from '../../cache/storage/index/backfill.ts';
import type { IndexedStore } from '../../cache/storage/index/indexed-store.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { systemClock } from '../../lib/clock.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { createTelemetry } from '../../lib/telemetry/telemetry.ts';
import type { ComponentConfig } from '../../lib/yaml/components.ts';
import type { ConfigFile } from '../config/config-file.ts';
import { DEFAULT_LIMITS, mergeLimits } from '../config/limits.ts';
import { openComponentDatabase, openMigratedDatabase } from './components/connections.ts';
import { ComponentRegistry } from './components/registry.ts';
import { assertNoNewerTables, listTableOwners } from './components/schemas.ts';
import { openConfiguredStorage } from './components/storages.ts';

/** Lends `work` a config's parts, with no server around them. */
export async function withComponents<T>(
  file: Pick<ConfigFile, 'limits'>,
  { log, alwaysMigrate }: { log: Logger; alwaysMigrate?: boolean },
  work: (registry: ComponentRegistry) => Promise<T>,
): Promise<T> {
  await using teardown = new Teardown();
  const limits = mergeLimits(DEFAULT_LIMITS, file.limits);
  return await work(
    new ComponentRegistry({
      limits,
      clock: systemClock,
      telemetry: createTelemetry(log),
      teardown,
      stopping: new AbortController().signal,
      alwaysMigrate,
    }),
  );
}

export async function* migrateAll(
  registry: ComponentRegistry,
  file: ConfigFile,
): AsyncGenerator<{ owner: string; version: number }> {
  const owners = listTableOwners(file.components, file);
  await assertNoNewerTables(registry, owners);
  for (const { name, user, schema } of owners) {
    await openMigratedDatabase(registry, user, schema);
    yield { owner: name, version: schema.migrations.length };
  }
}

export function listIndexes({ components }: ConfigFile): ComponentConfig<'storage'>[] {
  return components.filter(({ tag }) => tag === 'sql-index' || tag === 'redis-index') as ComponentConfig<'storage'>[];
}

/** Returns how many blobs it found in the storage, and how many it copied from a BuildGrid index. */
export async function fillIndex(
  registry: ComponentRegistry,
  component: ComponentConfig<'storage'>,
): Promise<{ indexed: number; imported: number }> {
  const store = (await openConfiguredStorage(registry, component)) as IndexedStore;
  const indexed = await backfillIndex(store);
  return {
    indexed,
    imported:
      component.tag === 'sql-index'
        ? await importInlineBlobs(await openComponentDatabase(registry, component), store)
        : 0,
  };
}
