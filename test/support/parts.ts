import { DEFAULT_LIMITS } from '../../src/app/config/limits.ts';
import { openConfiguredActionCache } from '../../src/app/server/components/action-caches.ts';
import { ComponentRegistry } from '../../src/app/server/components/registry.ts';
import { openConfiguredStorage } from '../../src/app/server/components/storages.ts';
import { Teardown } from '../../src/lib/async/teardown.ts';
import { systemClock } from '../../src/lib/clock.ts';
import { createTelemetry } from '../../src/lib/telemetry/telemetry.ts';
import { thisTest } from './scope.ts';
import { LOOPBACK_CHANNEL, recordingLog, validConfig } from './server.ts';

/** A config with one instance, which has these services. */
export function configWith(services, name = '') {
  return `${LOOPBACK_CHANNEL}\ninstances: [{name: "${name}", services: [${services}]}]\n`;
}

export const casOver = (storage) => `!cas {storage: &served ${storage}}, !bytestream {storage: *served}`;

function createRegistry({ clock = systemClock, resultsByInstance = true } = {}) {
  const teardown = new Teardown();
  const close = () => teardown[Symbol.asyncDispose]();
  thisTest.defer(close);
  const { log, logged } = recordingLog();
  const context = {
    limits: DEFAULT_LIMITS,
    clock,
    telemetry: createTelemetry(log),
    teardown,
    stopping: new AbortController().signal,
    resultsByInstance,
  };
  return { registry: new ComponentRegistry(context), close, logged };
}

/** Builds a storage from its YAML, as a server would. `inner` gives a part of it by key. */
export async function openStorage(yaml, options) {
  const { registry, ...rest } = createRegistry(options);
  const part = validConfig(configWith(`!cas {storage: ${yaml}}`)).instances[0].cas.storage;
  const inner = (pick) => openConfiguredStorage(registry, pick(part));
  return { store: await openConfiguredStorage(registry, part), inner, ...rest };
}

export async function openActionCache(yaml, options) {
  const { registry } = createRegistry(options);
  const { cache: part } = validConfig(configWith(`!action-cache {cache: ${yaml}}`)).instances[0].actionCache;
  return {
    cache: await openConfiguredActionCache(registry, part),
    inner: (pick) => openConfiguredActionCache(registry, pick(part)),
  };
}
