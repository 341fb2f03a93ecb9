import type { Sharing } from '../../../cache/storage/embedded/embedded-store.ts';
import type { Teardown } from '../../../lib/async/teardown.ts';
import type { Clock } from '../../../lib/clock.ts';
import type { Telemetry } from '../../../lib/telemetry/telemetry.ts';
import { partsWithin } from '../../../lib/yaml/parts.ts';
import type { Channel } from '../../../transport/grpc/channel.ts';
import { followsCaller } from '../../config/instances.ts';
import type { Limits } from '../../config/limits.ts';
import type { BuildsConfig } from '../../config/server-config.ts';

export interface Surroundings {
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
  readonly sharing?: Sharing;
  readonly siblings?: readonly Channel[];
  /** Migrates whatever `automigrate` says. */
  readonly alwaysMigrate?: boolean;
}

/** Builds each part of a config once, so that all who refer to it share it. */
export class Workshop {
  readonly site: Surroundings;
  readonly #built = new Map<unknown, Map<string, Promise<unknown>>>();

  constructor(site: Surroundings) {
    this.site = site;
  }

  /** `as` tells apart the things that are made of one `key`. */
  once<T>(key: unknown, as: string, build: () => Promise<T>): Promise<T> {
    const made = this.#built.get(key) ?? new Map<string, Promise<unknown>>();
    this.#built.set(key, made);
    if (!made.has(as)) made.set(as, build());
    return made.get(as) as Promise<T>;
  }

  /** The same, but once for each instance if the part calls another server in its caller's instance. */
  onceFor<T>(part: object, instance: string, build: () => Promise<T>): Promise<T> {
    return this.once(part, [...partsWithin(part)].some(followsCaller) ? `for ${instance}` : 'for all', build);
  }
}
