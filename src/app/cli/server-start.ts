import { type Command, Option } from 'commander';
import { invalidArgument } from '../../lib/errors.ts';
import { parsePublicUrl } from '../../lib/net/hosts.ts';
import type { LogLevel } from '../../lib/telemetry/levels.ts';
import { formatSize, parseSize } from '../../lib/units.ts';
import { VERSION } from '../../lib/version.ts';
import { MAX_CAPACITY } from '../../protocol/bots-extensions.ts';
import { ANONYMOUS_ROLES } from '../../transport/auth/roles.ts';
import { formatBazelrcLines } from '../config/bazelrc.ts';
import { parseHostPattern, parseNetwork } from '../config/fetch-rules.ts';
import { MAX_PROCESSES, SERVER_DEFAULTS, type ServerFlags } from '../config/flags.ts';
import { LIMIT_KEYS } from '../config/limits.ts';
import type { ServerConfig } from '../config/server-config.ts';
import type { RunningServer } from '../server/server.ts';
import { loadConfigArgument } from './config-argument.ts';
import {
  addServiceOptions,
  addWorkerOptions,
  countParser,
  flagParser,
  formatExamples,
  parsePathFlag,
  repeatable,
} from './options.ts';
import { print } from './output.ts';
import { listenForStopSignals } from './signals.ts';

interface Flags extends ServerFlags {
  logLevel: LogLevel;
  json?: boolean;
  printConfig?: boolean;
}

export function addServerStartCommand(server: Command): void {
  const { host, port, httpPort, maxSize } = SERVER_DEFAULTS;
  const command = server
    .command('start')
    .description('serve a remote cache and remote execution, with a worker on this machine')
    .argument(
      '[config]',
      "a Kiln or BuildGrid server's YAML file, which the flags override (default: all on one machine)",
    )
    .option('--print-config', 'print the config that these flags stand for, as a file to edit, and exit')
    .option('--host <address>', `the address to listen on (default: ${host})`)
    .option('--port <port>', `the gRPC port; 0 takes a free one (default: ${port})`, countParser(0, 65535))
    .option('--http-port <port>', `the HTTP port; 0 takes a free one (default: ${httpPort})`, countParser(0, 65535))
    .option('--http-host <name>', 'another name by which the HTTP port is reached (repeatable)', repeatable(String))
    .option(
      '--public-url <url>',
      'where people and GitHub reach that port, for links and webhooks',
      flagParser(parsePublicUrl),
    )
    .option('--allow-insecure', 'accept an address other than loopback, with no authentication')
    .option('--auth', 'ask every caller for an API key; `kiln key create` makes them')
    .addOption(
      new Option('--anonymous-role <role>', 'with --auth, what a caller with no key may do').choices(ANONYMOUS_ROLES),
    )
    .option('--tls-cert <file>', 'serve both ports over TLS, with this certificate', parsePathFlag)
    .option('--tls-key <file>', "that certificate's key", parsePathFlag)
    .option('--tls-client-ca <file>', 'ask every caller for a certificate that this authority signed', parsePathFlag)
    .option(
      '--fetch-host <host>',
      'a host, or *.SUFFIX, that assets may be downloaded from (repeatable; default: any)',
      repeatable(parseHostPattern),
    )
    .option(
      '--fetch-network <range>',
      'addresses that assets may come from, though they are not public (repeatable)',
      repeatable(parseNetwork),
    )
    .option('--data-dir <path>', 'where everything is kept (default: ~/.local/share/kiln)', parsePathFlag)
    .option(
      '--max-size <size>',
      `the disk space that the cache may take (default: ${formatSize(maxSize)})`,
      flagParser(parseSize),
    )
    .option(
      '--slots <count>',
      'actions that the built-in worker runs at once; 0 for no worker (default: one a CPU)',
      countParser(0, MAX_CAPACITY),
    )
    .option(
      '--runner-slots <count>',
      'runs that the built-in runner takes at once; 0 for no runner (default: 1)',
      countParser(0, MAX_CAPACITY),
    )
    .option(
      '--processes <count>',
      'processes that serve the cache, on the one gRPC port (default: 1)',
      countParser(1, MAX_PROCESSES),
    )
    .action(run);
  addWorkerOptions(command);
  addServiceOptions(command, LIMIT_KEYS);
  command.addHelpText(
    'after',
    formatExamples(
      'kiln server start --max-size 50G',
      'kiln server start --host 0.0.0.0 --auth --tls-cert server.crt --tls-key server.key',
      'kiln server start server.yml',
    ),
  );
}

async function run(path: string | undefined, flags: Flags): Promise<void> {
  const { configFromFile, configFromFlags } = await import('../config/server-config.ts');
  if (flags.printConfig) {
    if (path !== undefined) throw invalidArgument('--print-config', 'it stands in for a config file, so give none');
    const { formatDefaultConfig } = await import('../config/default-config.ts');
    // What would be refused as flags is not printed as a file, in which it would pass.
    configFromFlags(flags);
    return print(formatDefaultConfig(flags).trimEnd());
  }
  const config = path === undefined ? configFromFlags(flags) : configFromFile(await loadConfigArgument(path), flags);
  const stop = listenForStopSignals();
  const [{ startServerFromConfig }, { tuneHeap }, { createLogger }] = await Promise.all([
    import('../server/server.ts'),
    import('../server/heap.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  tuneHeap();
  const log = createLogger(flags.logLevel);
  await using server = await startServerFromConfig(config, { log });
  const { grpcUrl, grpcUrls, httpUrl, sandboxDescription } = server;
  print(
    flags.json
      ? JSON.stringify({ grpcUrl, grpcUrls, httpUrl, dataDir: config.dataDir, sandbox: sandboxDescription })
      : formatBanner(server, config),
  );
  await stop.first;
  log.info('stopping once the running actions and calls have ended; a second signal ends them now');
  void stop.second.then(server.abortDrain);
}

/** All of it is valid in a .bazelrc. */
function formatBanner(server: RunningServer, config: ServerConfig): string {
  const { grpcUrls, httpUrl, sandboxDescription } = server;
  const { dataDir, worker } = config;
  const bazelrc = formatBazelrcLines(config, server);
  const workerLine =
    worker && `${worker.slots} slots and ${formatSize(worker.cacheSize)} for inputs; ${sandboxDescription}`;
  return [
    `# Kiln ${VERSION} is ready.`,
    `#   gRPC    ${grpcUrls.join(', ')}`,
    ...(httpUrl ? [`#   ${config.builds ? 'Web ' : 'HTTP'}    ${httpUrl}`] : []),
    ...(dataDir ? [`#   Data    ${dataDir}`] : []),
    `#   Worker  ${workerLine ?? 'none; add one with `kiln worker`'}`,
    ...(bazelrc.length > 0 ? ['', '# Paste this into your .bazelrc:', ...bazelrc] : []),
  ].join('\n');
}
