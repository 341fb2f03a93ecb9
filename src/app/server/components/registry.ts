import type { MultiProcessOptions } from '../../../cache/storage/embedded/embedded-store.ts';
import type { Teardown } from '../../../lib/async/teardown.ts';
import type { Clock } from '../../../lib/clock.ts';
import { type FileSource, type Reloadable, WatchedFiles } from '../../../lib/fs/reloadable.ts';
import type { BackendMonitor } from '../../../lib/health/backend-monitor.ts';
import { CredentialFiles } from '../../../lib/net/credential-files.ts';
import type { Telemetry } from '../../../lib/telemetry/telemetry.ts';
import { collectComponents } from '../../../lib/yaml/components.ts';
import type { Channel } from '../../../transport/grpc/channel.ts';
import { usesCallerInstance } from '../../config/instances.ts';
import type { Limits } from '../../config/limits.ts';
import type { BuildsConfig } from '../../config/server-config.ts';

/** The process-wide dependencies and settings that components are created with. */
export interface ServerContext {
  readonly limits: Limits;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  /** Owns every component that must be closed, and closes them in reverse order of creation. */
  readonly teardown: Teardown;
  /** Aborts when the server begins to stop. */
  readonly stopping: AbortSignal;
  /** Is told of the calls to backends that fail. A command that is not a server has none. */
  readonly backends?: BackendMonitor;
  /** Whether instances that share an action cache get separate keys in it. */
  readonly resultsByInstance?: boolean;
  /** The `builds` section, if builds are on. Its database holds the purges: rules that hide poisoned cache results. */
  readonly builds?: BuildsConfig;
  /** With `--processes`, this says which process this is, and where the processes' sockets are. */
  readonly multiProcess?: MultiProcessOptions;
  /** With `--processes`, these are gRPC channels to each of the server's other processes. */
  readonly siblings?: readonly Channel[];
  /** Migrates databases even where the config says `automigrate: no`, as `kiln migrate` does. */
  readonly alwaysMigrate?: boolean;
}

/**
 * Creates each component of a config (a storage, a scheduler, a connection and so on) once, so that everything that
 * refers to the component shares one object.
 */
export class ComponentRegistry {
  readonly context: ServerContext;
  /** The certificates and tokens of the listeners, and of the connections to other servers. */
  readonly credentialFiles: CredentialFiles;
  readonly #components = new Map<unknown, Map<string, Promise<unknown>>>();

  constructor(context: ServerContext) {
    this.context = context;
    const { teardown, telemetry, clock } = context;
    this.credentialFiles = teardown.use(
      new CredentialFiles({ ...telemetry, clock, warnsOfExpiry: this.runsMaintenance }),
    );
  }

  /** Whether this process does the periodic work on shared state. With `--processes`, only the primary does. */
  get runsMaintenance(): boolean {
    return !this.context.multiProcess?.processIndex;
  }

  /**
   * Calls `create` the first time that it sees a key and variant, and returns the same promise from then on. Object
   * keys are compared by identity. `variant` tells apart different things that are created from one key.
   */
  getOrCreate<T>(key: unknown, variant: string, create: () => Promise<T>): Promise<T> {
    const variants = this.#components.get(key) ?? new Map<string, Promise<unknown>>();
    this.#components.set(key, variants);
    if (!variants.has(variant)) variants.set(variant, create());
    return variants.get(variant) as Promise<T>;
  }

  /** Reads some files, and keeps their value current until the server stops. Throws if they cannot be used now. */
  watchFiles<T>(source: FileSource<T>): Reloadable<T> {
    return this.context.teardown.use(new WatchedFiles(source, this.context.telemetry));
  }

  /** Creates a component once, or once per instance if it forwards its caller's instance name to another server. */
  getOrCreateForInstance<T>(config: object, instance: string, create: () => Promise<T>): Promise<T> {
    const isPerInstance = [...collectComponents(config)].some(usesCallerInstance);
    return this.getOrCreate(config, isPerInstance ? `for ${instance}` : 'for all', create);
  }
}
