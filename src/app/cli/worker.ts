import { availableParallelism } from 'node:os';
import { type Command, Option } from 'commander';
import type { WorkerSettings } from '../../execution/worker/worker.ts';
import type { LogLevel } from '../../lib/telemetry/levels.ts';
import { formatSize, parseSize } from '../../lib/units.ts';
import { MAX_CAPACITY } from '../../protocol/bots-extensions.ts';
import { DEFAULT_WORKER_CACHE_SIZE, resolveActionLimits, WARM_DEFAULTS, type WorkerFlags } from '../config/flags.ts';
import { DEFAULT_LIMITS, type Limits } from '../config/limits.ts';
import { defaultWorkDir } from '../config/paths.ts';
import {
  addCasOptions,
  addRemoteOptions,
  type CasFlags,
  resolveCasFlags,
  resolveCredentials,
} from './connection-options.ts';
import {
  addServiceOptions,
  addWorkerOptions,
  countParser,
  flagParser,
  formatExamples,
  parsePathFlag,
} from './options.ts';
import { addSupervisionOptions, type SupervisionFlags, workUntilStopped } from './service.ts';
import { listenForServiceSignals } from './signals.ts';
import { addWorkerAdminCommands } from './worker-admin.ts';

interface Flags extends CasFlags, WorkerFlags, SupervisionFlags {
  casRemote?: string;
  logstreamRemote?: string;
  name?: string;
  slots?: number;
  workDir?: string;
  cacheSize?: number;
  compress?: boolean;
  limit?: Partial<Limits>;
  logLevel: LogLevel;
}

export function addWorkerCommand(program: Command): void {
  const command = program
    .command('worker')
    .description('start a worker, which runs actions for a server, or list and drain workers')
    .action(run);
  addRemoteOptions(command);
  addCasOptions(command);
  command
    .addOption(
      new Option('--cas-remote <address>', 'an alias of --remote-cas, as BuildBox names it').helpGroup('Server:'),
    )
    .addOption(
      new Option(
        '--logstream-remote <address>',
        'the gRPC address of the LogStream service (default: the address of the CAS)',
      ).helpGroup('Server:'),
    )
    .option('--name <name>', 'a unique name for this worker (default: derived from the host name and --work-dir)')
    .option('--slots <count>', 'the number of concurrent actions (default: one per CPU)', countParser(1, MAX_CAPACITY))
    .option(
      '--work-dir <path>',
      'the directory for cached inputs and running actions (default: ~/.cache/kiln/worker)',
      parsePathFlag,
    )
    .option(
      '--cache-size <size>',
      `the maximum disk space for cached inputs (default: ${formatSize(DEFAULT_WORKER_CACHE_SIZE)})`,
      flagParser(parseSize),
    )
    .option('--compress', 'compress blob transfers with zstd, which helps on a slow network');
  addWorkerOptions(command);
  addSupervisionOptions(command);
  addServiceOptions(command, [
    'messageSize',
    'treeEntries',
    'treeDepth',
    'outputSize',
    'failedOutputSize',
    'actionTimeout',
    'terminationGrace',
    'logSize',
  ]);
  command.addHelpText(
    'after',
    formatExamples('kiln worker --remote grpcs://builds.example.com --auth-token worker.key --platform pool=large'),
  );
  addWorkerAdminCommands(command);
}

async function run(flags: Flags): Promise<void> {
  const stop = listenForServiceSignals();
  const [{ startWorker }, { createLogger }] = await Promise.all([
    import('../../execution/worker/worker.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  const log = createLogger(flags.logLevel);
  stop.logTo(log);
  const settings = toWorkerSettings(flags);
  await workUntilStopped(() => startWorker(settings, { log }), { ...flags, ...settings, kind: 'Worker', stop, log });
}

function toWorkerSettings(flags: Flags): WorkerSettings {
  // --cas-remote is an alias of --remote-cas, which wins if both are given.
  const cas = resolveCasFlags({ remoteCas: flags.casRemote, ...flags });
  return {
    remote: flags.remote,
    credentials: resolveCredentials(flags),
    casRemote: cas.remote,
    casCredentials: resolveCredentials(cas),
    logstreamRemote: flags.logstreamRemote,
    instance: flags.instanceName,
    name: flags.name,
    slots: flags.slots ?? availableParallelism(),
    memory: flags.memory,
    actionLimits: resolveActionLimits(flags),
    properties: flags.platform ?? [],
    ignoredProperties: flags.ignoreProperty,
    reserved: flags.reserved,
    images: flags.containerImage ?? [],
    warm: { max: flags.maxWarm ?? WARM_DEFAULTS.maxWarm, idleMs: flags.warmTimeout ?? WARM_DEFAULTS.warmTimeout },
    workDir: flags.workDir ?? defaultWorkDir('worker'),
    cacheSize: flags.cacheSize ?? DEFAULT_WORKER_CACHE_SIZE,
    compress: flags.compress ?? false,
    // Only a server's built-in worker has `hidden` paths to keep from actions: the server's config, keys and data.
    sandbox: {
      kind: flags.sandbox ?? 'auto',
      mounts: flags.sandboxMount ?? [],
      hidden: [],
      allowedSyscalls: flags.sandboxAllowSyscall,
      inputRoot: flags.inputRoot,
    },
    limits: { ...DEFAULT_LIMITS, ...flags.limit },
  };
}
