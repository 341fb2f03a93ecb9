import { DEFAULT_LIMITS } from '../../src/app/config/limits.ts';
import { actionCacheOf } from '../../src/app/server/components/action-caches.ts';
import { storageOf } from '../../src/app/server/components/storages.ts';
import { Workshop } from '../../src/app/server/components/workshop.ts';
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

function workshop({ clock = systemClock, resultsByInstance = true } = {}) {
  const teardown = new Teardown();
  const close = () => teardown[Symbol.asyncDispose]();
  thisTest.defer(close);
  const { log, logged } = recordingLog();
  const site = {
    limits: DEFAULT_LIMITS,
    clock,
    telemetry: createTelemetry(log),
    teardown,
    stopping: new AbortController().signal,
    resultsByInstance,
  };
  return { shop: new Workshop(site), close, logged };
}

/** Builds a storage from its YAML, as a server would. `inner` gives a part of it by key. */
export async function openStorage(yaml, options) {
  const { shop, ...rest } = workshop(options);
  const part = validConfig(configWith(`!cas {storage: ${yaml}}`)).instances[0].cas.storage;
  const inner = (pick) => storageOf(shop, pick(part));
  return { store: await storageOf(shop, part), inner, ...rest };
}

export async function openActionCache(yaml, options) {
  const { shop } = workshop(options);
  const { cache: part } = validConfig(configWith(`!action-cache {cache: ${yaml}}`)).instances[0].actionCache;
  return { cache: await actionCacheOf(shop, part), inner: (pick) => actionCacheOf(shop, pick(part)) };
}
