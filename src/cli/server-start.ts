import type { Command } from 'commander';
import { LIMIT_KEYS } from '../config/limits.ts';
import { configFromFlags, SERVER_DEFAULTS, type ServerConfig, type ServerFlags } from '../config/server-config.ts';
import { MAX_CAPACITY } from '../core/lease-terms.ts';
import { formatSize, parseSize } from '../core/units.ts';
import { VERSION } from '../core/version.ts';
import type { Server } from '../server/server.ts';
import type { LogLevel } from '../telemetry/levels.ts';
import { addServiceOptions, addWorkerOptions, countBetween, folderPath, parsed, repeated } from './options.ts';
import { print } from './output.ts';
import { stopRequests } from './signals.ts';

interface Flags extends ServerFlags {
  logLevel: LogLevel;
  json?: boolean;
}

export function addServerStart(server: Command): void {
  const { host, port, httpPort, maxSize } = SERVER_DEFAULTS;
  const command = server
    .command('start')
    .description('serve a remote cache and remote execution, with a worker on this machine')
    .option('--host <address>', 'the address to listen on', host)
    .option('--port <port>', 'the gRPC port; 0 takes a free one', countBetween(0, 65535), port)
    .option('--http-port <port>', 'the HTTP port; 0 takes a free one', countBetween(0, 65535), httpPort)
    .option('--http-host <name>', 'another name by which the HTTP port is reached (repeatable)', repeated(String))
    .option('--allow-insecure', 'accept an address other than loopback, with no authentication')
    .option('--data-dir <path>', 'where everything is kept (default: ~/.local/share/kiln)', folderPath)
    .option(
      '--max-size <size>',
      `the disk space that the cache may take (default: ${formatSize(maxSize)})`,
      parsed(parseSize),
    )
    .option(
      '--slots <count>',
      'actions that the built-in worker runs at once; 0 for no worker (default: one a CPU)',
      countBetween(0, MAX_CAPACITY),
    )
    .action(run);
  addWorkerOptions(command);
  addServiceOptions(command, LIMIT_KEYS);
}

async function run(flags: Flags): Promise<void> {
  const config = configFromFlags(flags);
  const stop = stopRequests();
  const [{ startServer }, { createLogger }] = await Promise.all([
    import('../server/server.ts'),
    import('../telemetry/log.ts'),
  ]);
  const log = createLogger(flags.logLevel);
  await using server = await startServer(config, { log });
  const { grpcUrl, httpUrl, sandboxDescription } = server;
  print(
    flags.json
      ? JSON.stringify({ grpcUrl, httpUrl, dataDir: config.dataDir, sandbox: sandboxDescription })
      : welcome(server, config),
  );
  await stop.first;
  log.info('stopping once the running actions and calls have ended; a second signal ends them now');
  void stop.second.then(server.hurry);
}

/** All of it is valid in a .bazelrc. */
function welcome({ grpcUrl, httpUrl, sandboxDescription }: Server, { dataDir, maxSize, worker }: ServerConfig): string {
  const [executor, cache] = [`build --remote_executor=${grpcUrl}`, `build --remote_cache=${grpcUrl}`];
  return [
    `# Kiln ${VERSION} is ready.`,
    `#   gRPC    ${grpcUrl}`,
    `#   HTTP    ${httpUrl}`,
    `#   Data    ${dataDir} (a cache of up to ${formatSize(maxSize)})`,
    `#   Worker  ${worker ? `${worker.slots} slots and ${formatSize(worker.cacheSize)} for inputs; ${sandboxDescription}` : 'none; add one with `kiln worker`'}`,
    '',
    '# Paste this into your .bazelrc:',
    worker ? executor : cache,
    worker ? '# Or, to use the cache and run actions locally:' : '# Or, once a worker has joined:',
    `# ${worker ? cache : executor}`,
  ].join('\n');
}
