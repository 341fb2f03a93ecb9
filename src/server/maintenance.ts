import { KEYS_SCHEMA } from '../auth/api-keys.ts';
import { BUILDS_SCHEMA } from '../builds/tables.ts';
import type { ConfigFile } from '../config/config-file.ts';
import { DEFAULT_LIMITS, overriding } from '../config/limits.ts';
import { systemClock } from '../core/clock.ts';
import { Teardown } from '../core/teardown.ts';
import type { Schema } from '../db/migrations.ts';
import { EXECUTION_SCHEMA } from '../execution/tables.ts';
import { LOGS_SCHEMA } from '../logstream/sql-logs.ts';
import { BLOBS_SCHEMA } from '../storage/backends/sql.ts';
import { importInlineBlobs, indexStore } from '../storage/index/adoption.ts';
import type { IndexedStore } from '../storage/index/indexed-store.ts';
import { INDEX_SCHEMA } from '../storage/index/sql-index.ts';
import type { Logger } from '../telemetry/log.ts';
import { createTelemetry } from '../telemetry/telemetry.ts';
import { WORKFLOWS_SCHEMA } from '../workflows/tables.ts';
import type { Part } from '../yaml/parts.ts';
import { databaseOf, type SqlUser, tablesOf } from './parts/connections.ts';
import { storageOf } from './parts/storages.ts';
import { Workshop } from './parts/workshop.ts';

const SCHEMAS: Partial<Record<string, Schema>> = {
  'sql-scheduler': EXECUTION_SCHEMA,
  'sql-data-store': EXECUTION_SCHEMA,
  'sql-index': INDEX_SCHEMA,
  'sql-storage': BLOBS_SCHEMA,
  'sql-logstream-storage': LOGS_SCHEMA,
};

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
  { parts, authorization, builds }: ConfigFile,
): AsyncGenerator<{ owner: string; version: number }> {
  const archive = builds?.sql || builds?.connectionString ? builds : undefined;
  const users: [string, SqlUser | undefined, Schema | undefined][] = [
    ...parts.map((part): [string, SqlUser, Schema | undefined] => [`!${part.tag}`, part, SCHEMAS[part.tag]]),
    ['API keys', authorization?.apiKeys, KEYS_SCHEMA],
    ['builds', archive, BUILDS_SCHEMA],
    ['workflows', archive, WORKFLOWS_SCHEMA],
  ];
  for (const [owner, user, schema] of users) {
    if (!user || !schema) continue;
    await tablesOf(shop, user, schema);
    yield { owner, version: schema.migrations.length };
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
