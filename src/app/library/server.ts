import { mkdtemp } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { removeTree } from '../../execution/worker/remove-tree.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { invalidArgument } from '../../lib/errors.ts';
import { createLogger } from '../../lib/telemetry/log.ts';
import { SERVER_DEFAULTS } from '../config/flags.ts';
import { configFromFlags } from '../config/server-config.ts';
import { startServerFromConfig } from '../server/server.ts';
import type { Server, ServerOptions } from './types.ts';

/** Implements the library's `startServer`: the equivalent of `kiln server start` on loopback, with no CI runner. */
export async function startLocalServer(options: ServerOptions): Promise<Server> {
  const { maxSize = SERVER_DEFAULTS.maxSize, slots = 1, port = 0, httpPort = 0, logLevel = 'warn' } = options;
  for (const [name, value] of Object.entries({ maxSize, slots, port, httpPort }))
    if (!Number.isSafeInteger(value) || value < 0)
      throw invalidArgument(name, `${value} is not a whole number of 0 or more`);
  await using teardown = new Teardown();
  const dataDir = options.dataDir ? resolve(options.dataDir) : await mkdtemp(join(tmpdir(), 'kiln-'));
  if (!options.dataDir) teardown.defer(() => removeTree(dataDir));
  const config = configFromFlags({
    dataDir,
    maxSize,
    slots,
    port,
    httpPort,
    runnerSlots: 0,
    platform: Object.entries(options.platform ?? {}),
    reserved: options.reserved,
    ignoreProperty: options.ignoreProperties?.slice(),
  });
  const server = teardown.use(await startServerFromConfig(config, { log: createLogger(logLevel) }));
  // Teardown runs in reverse order, so this makes the server stop without waiting for running actions.
  teardown.defer(server.abortDrain);
  // Startup has succeeded, so hand the cleanup over to `stop` instead of running it when this function returns.
  const running = teardown.move();
  return {
    grpcUrl: server.grpcUrl,
    httpUrl: server.httpUrl as string,
    bazelrc: `${server.bazelrc.join('\n')}\n`,
    stop: () => running[Symbol.asyncDispose](),
  };
}
