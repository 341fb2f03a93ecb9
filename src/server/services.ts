import { actionCacheService } from '../cache/action-cache-service.ts';
import { byteStreamService } from '../cache/bytestream-service.ts';
import { type Cache, guardCache } from '../cache/cache.ts';
import { capabilitiesService } from '../cache/capabilities-service.ts';
import { casService } from '../cache/cas-service.ts';
import { Uploads } from '../cache/uploads.ts';
import type { ServerConfig } from '../config/server-config.ts';
import type { Clock } from '../core/clock.ts';
import type { Teardown } from '../core/teardown.ts';
import { migrate } from '../db/migrations.ts';
import { openSqlite } from '../db/sqlite.ts';
import { botsService } from '../execution/bots-service.ts';
import { Dispatcher } from '../execution/dispatcher.ts';
import { executionService } from '../execution/execution-service.ts';
import { operationsService } from '../execution/operations-service.ts';
import { Queue } from '../execution/queue.ts';
import { EXECUTION_SCHEMA, type ExecutionTables } from '../execution/tables.ts';
import { startUpkeep } from '../execution/upkeep.ts';
import type { Service } from '../rpc/service.ts';
import { openEmbeddedStore } from '../storage/embedded/embedded-store.ts';
import type { Telemetry } from '../telemetry/telemetry.ts';
import type { DataFolder } from './data-folder.ts';

export interface Site {
  readonly config: ServerConfig;
  readonly folder: DataFolder;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  readonly stopping: AbortSignal;
  /** Takes all that must be closed. */
  readonly teardown: Teardown;
}

/** Opens the stores, and builds every gRPC service on them. */
export async function buildServices(site: Site): Promise<Service[]> {
  const cache = await openCache(site);
  return [...cacheServices(site, cache), ...(await executionServices(site, cache))];
}

async function openCache({ config, folder, clock, telemetry, teardown }: Site): Promise<Cache> {
  const { maxSize, limits } = config;
  const options = { path: folder.store, maxSize, retentionMs: limits.cacheRetention, clock, telemetry };
  const store = teardown.use(await openEmbeddedStore(options));
  return guardCache(store, { maxBlobSize: limits.blobSize, limits, log: telemetry.log });
}

/** Every instance name is served by the one cache, which keeps their action results apart. */
function cacheServices({ config: { limits }, clock, teardown }: Site, cache: Cache): Service[] {
  const uploads = teardown.use(
    new Uploads({ idleTimeoutMs: limits.idleTransfer, maxBlobSize: limits.blobSize, clock }),
  );
  return [
    capabilitiesService(() => ({ batchSize: limits.batchSize, maxBlobSize: limits.blobSize })),
    casService(() => cache.blobs, limits),
    byteStreamService(() => cache.blobs, uploads),
    actionCacheService(() => cache),
  ];
}

async function executionServices(site: Site, cache: Cache): Promise<Service[]> {
  const { config, folder, clock, telemetry, stopping, teardown } = site;
  const db = await migrate<ExecutionTables>(teardown.use(await openSqlite(folder.database)), EXECUTION_SCHEMA);
  const scheduler = { db, caches: () => cache, limits: config.limits, clock, log: telemetry.log, stopping };
  const queue = new Queue(scheduler);
  const dispatcher = teardown.use(new Dispatcher(scheduler, queue));
  teardown.use(await startUpkeep(scheduler));
  return [executionService(scheduler, queue), operationsService(scheduler), botsService(dispatcher)];
}
