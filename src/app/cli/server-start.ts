import { type Command, Option } from 'commander';
import { invalidArgument } from '../../lib/errors.ts';
import { parsePublicGrpcUrl } from '../../lib/net/address.ts';
import { parsePublicUrl } from '../../lib/net/hosts.ts';
import type { LogLevel } from '../../lib/telemetry/levels.ts';
import { formatSize, parsePercent, parseSize } from '../../lib/units.ts';
import { VERSION } from '../../lib/version.ts';
import { MAX_CAPACITY } from '../../protocol/bots-extensions.ts';
import { ANONYMOUS_ROLES } from '../../transport/auth/roles.ts';
import { parseHostPattern, parseNetwork } from '../config/fetch-rules.ts';
import { MAX_PROCESSES, SERVER_DEFAULTS, type ServerFlags } from '../config/flags.ts';
import { LIMIT_KEYS } from '../config/limits.ts';
import type { ServerConfig } from '../config/server-config.ts';
import type { RunningServer } from '../server/server.ts';
import { loadConfigArgument } from './config-argument.ts';
import { addOidcOptions } from './oidc-options.ts';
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
import { listenForServiceSignals } from './signals.ts';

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
      'a Kiln or BuildGrid YAML config file; flags override it (default: run everything on this machine)',
    )
    .option('--print-config', 'print the config file that is equivalent to these flags, and exit')
    .option('--host <address>', `the address to listen on (default: ${host})`)
    .option('--port <port>', `the gRPC port; 0 picks a free port (default: ${port})`, countParser(0, 65535))
    .option('--http-port <port>', `the HTTP port; 0 picks a free port (default: ${httpPort})`, countParser(0, 65535))
    .option('--http-host <name>', 'an extra host name to accept in HTTP requests (repeatable)', repeatable(String))
    .option(
      '--public-url <url>',
      'the external URL of the HTTP port, used in links and for GitHub webhooks',
      flagParser(parsePublicUrl),
    )
    .option(
      '--public-grpc-url <url>',
      'the external address of the gRPC port, used in the lines for a .bazelrc',
      flagParser(parsePublicGrpcUrl),
    )
    .option('--allow-insecure', 'allow listening on a non-loopback address without authentication')
    .option('--auth', 'require an API key from every caller; create keys with `kiln key create`')
    .addOption(
      new Option('--anonymous-role <role>', 'with --auth, the role of callers that send no key').choices(
        ANONYMOUS_ROLES,
      ),
    )
    .option('--tls-cert <file>', 'serve gRPC and HTTP over TLS with this certificate', parsePathFlag)
    .option('--tls-key <file>', 'the private key for --tls-cert', parsePathFlag)
    .option('--tls-client-ca <file>', 'require a client certificate signed by this CA (mutual TLS)', parsePathFlag)
    .option(
      '--fetch-host <host>',
      'a host, or *.SUFFIX, that remote assets may be downloaded from (repeatable; default: any public host)',
      repeatable(parseHostPattern),
    )
    .option(
      '--fetch-network <range>',
      'a non-public address range, such as 10.1.0.0/16, that remote assets may be downloaded from (repeatable)',
      repeatable(parseNetwork),
    )
    .option(
      '--data-dir <path>',
      "the directory for all of the server's data (default: ~/.local/share/kiln)",
      parsePathFlag,
    )
    .option(
      '--max-size <size>',
      `the maximum disk space for the cache, such as 500M or 50G (default: ${formatSize(maxSize)})`,
      flagParser(parseSize),
    )
    .option(
      '--slots <count>',
      'the number of concurrent actions on the built-in worker; 0 disables the worker (default: one per CPU)',
      countParser(0, MAX_CAPACITY),
    )
    // A runner executes CI runs, which are whole builds, whereas a worker executes single actions.
    .option(
      '--runner-slots <count>',
      'the number of concurrent runs on the built-in runner; 0 disables the runner (default: 1)',
      countParser(0, MAX_CAPACITY),
    )
    .option(
      '--processes <count>',
      'the number of processes that serve the cache, sharing the gRPC port (default: 1)',
      countParser(1, MAX_PROCESSES),
    )
    .option(
      '--audit <percent>',
      'run this share of the cached actions again on idle workers, such as 1%, to find those that are not deterministic',
      flagParser(parsePercent),
    )
    .action(run);
  addOidcOptions(command);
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
    if (path !== undefined) throw invalidArgument('--print-config', 'it cannot be combined with a config file');
    const { formatDefaultConfig } = await import('../config/default-config.ts');
    // Validate the flags first. Some that are refused as flags would be accepted once they are written in a file.
    configFromFlags(flags);
    return print(formatDefaultConfig(flags).trimEnd());
  }
  const config = path === undefined ? configFromFlags(flags) : configFromFile(await loadConfigArgument(path), flags);
  // `stop.first` resolves at the first signal to stop, such as SIGINT, and `stop.second` at the next.
  const stop = listenForServiceSignals();
  const [{ startServerFromConfig }, { tuneHeap }, { createLogger }] = await Promise.all([
    import('../server/server.ts'),
    import('../server/heap.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  tuneHeap();
  const log = createLogger(flags.logLevel);
  stop.logTo(log);
  await using server = await startServerFromConfig(config, { log });
  const { grpcUrl, grpcUrls, httpUrl, sandboxDescription } = server;
  print(
    flags.json
      ? JSON.stringify({
          grpcUrl,
          grpcUrls,
          httpUrl,
          dataDir: config.dataDir,
          sandbox: sandboxDescription,
          ready: server.startedReady,
        })
      : formatBanner(server, config),
  );
  await stop.first;
  log.info('stopping after the running actions and calls finish; send a second signal to stop now');
  // Leaving this function disposes of `server`, which waits for the work to finish unless `abortDrain` is called.
  void stop.second.then(server.abortDrain);
}

/** Formats the startup message. Everything but the Bazel flags is a comment, so all of it is valid in a .bazelrc. */
function formatBanner(server: RunningServer, config: ServerConfig): string {
  const { grpcUrls, httpUrl, sandboxDescription, bazelrc } = server;
  const { dataDir, worker } = config;
  const workerLine =
    worker && `${worker.slots} slots and ${formatSize(worker.cacheSize)} for inputs; ${sandboxDescription}`;
  const publicUrl = config.http?.publicUrl ?? httpUrl;
  const httpLine = publicUrl === httpUrl ? httpUrl : `${publicUrl} (listening at ${httpUrl})`;
  return [
    `# Kiln ${VERSION} ${server.startedReady ? 'is ready' : 'is NOT READY, and waits for its backends to work'}.`,
    ...server.backendFailures.map((failure) => `#   Error   ${failure.replace(/\s+/g, ' ')}`),
    `#   gRPC    ${grpcUrls.join(', ')}`,
    // If the server stores builds, its HTTP port also serves the web UI.
    ...(httpUrl ? [`#   ${config.builds ? 'Web ' : 'HTTP'}    ${httpLine}`] : []),
    ...(dataDir ? [`#   Data    ${dataDir}`] : []),
    `#   Worker  ${workerLine ?? 'none; add one with `kiln worker`'}`,
    ...(bazelrc.length > 0 ? ['', ...bazelrc] : []),
  ].join('\n');
}
