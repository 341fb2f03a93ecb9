import type { StoreSharing } from '../../../cache/storage/embedded/embedded-store.ts';
import type { Teardown } from '../../../lib/async/teardown.ts';
import type { Clock } from '../../../lib/clock.ts';
import type { Telemetry } from '../../../lib/telemetry/telemetry.ts';
import { collectComponents } from '../../../lib/yaml/components.ts';
import type { Channel } from '../../../transport/grpc/channel.ts';
import { usesCallerInstance } from '../../config/instances.ts';
import type { Limits } from '../../config/limits.ts';
import type { BuildsConfig } from '../../config/server-config.ts';

export interface ServerContext {
  readonly limits: Limits;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  /** Takes all that must be closed. */
  readonly teardown: Teardown;
  /** Aborts when the server begins to stop. */
  readonly stopping: AbortSignal;
  /** Whether instances that a config gives the same action cache are kept apart in it. */
  readonly resultsByInstance?: boolean;
  /** Where purges are kept. */
  readonly builds?: BuildsConfig;
  /** For one of several processes: its place, and a way to each of the others. */
  readonly sharing?: StoreSharing;
  readonly siblings?: readonly Channel[];
  /** Migrates whatever `automigrate` says. */
  readonly alwaysMigrate?: boolean;
}

/** Builds each part of a config once, so that all who refer to it share it. */
export class ComponentRegistry {
  readonly context: ServerContext;
  readonly #components = new Map<unknown, Map<string, Promise<unknown>>>();

  constructor(context: ServerContext) {
    this.context = context;
  }

  /** `as` tells apart the things that are made of one `key`. */
  getOrCreate<T>(key: unknown, variant: string, create: () => Promise<T>): Promise<T> {
    const variants = this.#components.get(key) ?? new Map<string, Promise<unknown>>();
    this.#components.set(key, variants);
    if (!variants.has(variant)) variants.set(variant, create());
    return variants.get(variant) as Promise<T>;
  }

  /** The same, but once for each instance if the part calls another server in its caller's instance. */
  getOrCreateForInstance<T>(config: object, instance: string, create: () => Promise<T>): Promise<T> {
    return this.getOrCreate(
      config,
      [...collectComponents(config)].some(usesCallerInstance) ? `for ${instance}` : 'for all',
      create,
    );
  }
}
