import { Teardown } from '../../lib/async/teardown.ts';
import { systemClock } from '../../lib/clock.ts';
import type { BackendReport } from '../../lib/health/backend-check.ts';
import { BackendChecker } from '../../lib/health/backend-checker.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { createTelemetry } from '../../lib/telemetry/telemetry.ts';
import type { ComponentConfig } from '../../lib/yaml/components.ts';
import { findAuditLogDatabase } from '../config/audit-log-database.ts';
import type { ConfigFile } from '../config/config-file.ts';
import { DEFAULT_LIMITS, mergeLimits } from '../config/limits.ts';
import { planBackendChecks } from './backends/plan.ts';
import { openMigratedDatabase } from './components/connections.ts';
import { ComponentRegistry } from './components/registry.ts';
import { assertNoNewerTables, listTableOwners } from './components/schemas.ts';

/* Support for commands that work on a config's stores without starting a server, such as `kiln migrate`. */

/**
 * Runs `work` with a component registry, and then closes every component that it opened. `alwaysMigrate` migrates
 * databases even where the config says `automigrate: no`.
 */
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
      // Nothing aborts this signal, since a command does not drain as a server does.
      stopping: new AbortController().signal,
      alwaysMigrate,
    }),
  );
}

/** Migrates the tables of each component in a config, and yields the schema version that each has reached. */
export async function* migrateAll(
  registry: ComponentRegistry,
  file: ConfigFile,
): AsyncGenerator<{ owner: string; version: number }> {
  const owners = listTableOwners(file.components, { ...file, auditLogDatabase: findAuditLogDatabase(file, undefined) });
  await assertNoNewerTables(registry, owners);
  for (const { name, config, schema } of owners) {
    await openMigratedDatabase(registry, config, schema);
    yield { owner: name, version: schema.migrations.length };
  }
}

export function listIndexes({ components }: ConfigFile): ComponentConfig<'storage'>[] {
  return components.filter(({ tag }) => tag === 'sql-index' || tag === 'redis-index') as ComponentConfig<'storage'>[];
}

/** Checks each backend of a config once. It creates no directory and no table. */
export function checkConfigBackends(registry: ComponentRegistry, file: ConfigFile): Promise<BackendReport[]> {
  const { backends } = planBackendChecks(registry, file, { mayBeNew: true });
  return Promise.all(backends.map((backend) => new BackendChecker(backend, systemClock).run('check')));
}
