import { Builds } from '../../../builds/builds.ts';
import { Purges } from '../../../builds/purges.ts';
import { folderJournal, type Journal, redisJournal, sqlJournal } from '../../../builds/requests/journals.ts';
import { BUILDS_SCHEMA, type BuildsDb, type BuildTables } from '../../../builds/tables.ts';
import { sqlitePathOf } from '../../config/schema/connections.ts';
import { follow } from '../../config/schema/vocabulary.ts';
import type { BuildsConfig } from '../../config/server-config.ts';
import type { InstanceParts } from '../../web/site.ts';
import { redisOf, tablesOf } from './connections.ts';
import type { Workshop } from './workshop.ts';

export function purgesOf(shop: Workshop, config: BuildsConfig): Promise<Purges> {
  return shop.once(config, 'purges', async () => {
    const db = await tablesOf<BuildTables>(shop, config, BUILDS_SCHEMA);
    const url = databaseUrlOf(config);
    const isDurable = url.startsWith('postgresql:') || Boolean(sqlitePathOf(url));
    return shop.site.teardown.use(await Purges.open({ ...shop.site, db }, { isDurable }));
  });
}

export async function buildsOf(
  shop: Workshop,
  config: BuildsConfig,
  partsOf: (instance: string) => InstanceParts,
): Promise<Builds> {
  const db = await tablesOf<BuildTables>(shop, config, BUILDS_SCHEMA);
  const archive = { ...shop.site, db, journal: await journalOf(shop, config, db) };
  return shop.site.teardown.use(new Builds(archive, (instance) => partsOf(instance).blobs));
}

async function journalOf(shop: Workshop, config: BuildsConfig, db: BuildsDb): Promise<Journal> {
  if (config.redis) return redisJournal(await redisOf(shop, config));
  const path = sqlitePathOf(databaseUrlOf(config));
  return path ? folderJournal(`${path}-requests`) : sqlJournal(db);
}

export function databaseUrlOf({ sql, connectionString }: BuildsConfig): string {
  return (sql ? follow(sql).connectionString : connectionString) ?? '';
}
