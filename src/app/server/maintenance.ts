import { importInlineBlobs, indexStore } from '../../cache/storage/index/adoption.ts';
import type { IndexedStore } from '../../cache/storage/index/indexed-store.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { systemClock } from '../../lib/clock.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { createTelemetry } from '../../lib/telemetry/telemetry.ts';
import type { Part } from '../../lib/yaml/parts.ts';
import type { ConfigFile } from '../config/config-file.ts';
import { DEFAULT_LIMITS, overriding } from '../config/limits.ts';
import { databaseOf, tablesOf } from './components/connections.ts';
import { refuseNewerTables, tableOwnersOf } from './components/schemas.ts';
import { storageOf } from './components/storages.ts';
import { Workshop } from './components/workshop.ts';

/** Lends `work` a config's parts, with no server around them. */
export async function withParts<T>(
  file: Pick<ConfigFile, 'limits'>,
  { log, alwaysMigrate }: { log: Logger; alwaysMigrate?: boolean },
  work: (shop: Workshop) => Promise<T>,
): Promise<T> {
  await using teardown = new Teardown();
  const limits = overriding(DEFAULT_LIMITS, file.limits);
  return await work(
    new Workshop({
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
  shop: Workshop,
  file: ConfigFile,
): AsyncGenerator<{ owner: string; version: number }> {
  const owners = tableOwnersOf(file.parts, file);
  await refuseNewerTables(shop, owners);
  for (const { name, user, schema } of owners) {
    await tablesOf(shop, user, schema);
    yield { owner: name, version: schema.migrations.length };
  }
}

export function indexesOf({ parts }: ConfigFile): Part<'storage'>[] {
  return parts.filter(({ tag }) => tag === 'sql-index' || tag === 'redis-index') as Part<'storage'>[];
}

/** Returns how many blobs it found in the storage, and how many it copied from a BuildGrid index. */
export async function fillIndex(shop: Workshop, part: Part<'storage'>): Promise<{ indexed: number; imported: number }> {
  const store = (await storageOf(shop, part)) as IndexedStore;
  const indexed = await indexStore(store);
  return {
    indexed,
    imported: part.tag === 'sql-index' ? await importInlineBlobs(await databaseOf(shop, part), store) : 0,
  };
}
