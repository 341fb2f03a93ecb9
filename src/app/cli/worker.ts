import { availableParallelism } from 'node:os';
import { type Command, Option } from 'commander';
import type { Worker, WorkerSettings } from '../../execution/worker/worker.ts';
import type { LogLevel } from '../../lib/telemetry/levels.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { formatSize, parseSize } from '../../lib/units.ts';
import { MAX_CAPACITY } from '../../protocol/bots-extensions.ts';
import { DEFAULT_WORKER_CACHE_SIZE, WARM_DEFAULTS, type WorkerFlags } from '../config/flags.ts';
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
import { print } from './output.ts';
import { listenForStopSignals, type StopSignals } from './signals.ts';

interface Flags extends CasFlags, WorkerFlags {
  casRemote?: string;
  logstreamRemote?: string;
  name?: string;
  slots?: number;
  workDir?: string;
  cacheSize?: number;
  compress?: boolean;
  limit?: Partial<Limits>;
  logLevel: LogLevel;
  json?: boolean;
}

export function addWorkerCommand(program: Command): void {
  const command = program.command('worker').description('join a server and run its actions').action(run);
  addRemoteOptions(command);
  addCasOptions(command);
  command
    .addOption(new Option('--cas-remote <address>', "BuildBox's name for --remote-cas").helpGroup('Server:'))
    .addOption(
      new Option('--logstream-remote <address>', 'where log streams are, if not with the CAS').helpGroup('Server:'),
    )
    .option('--name <name>', "unique among the server's workers (default: from the host and the work folder)")
    .option('--slots <count>', 'actions to run at once (default: one a CPU)', countParser(1, MAX_CAPACITY))
    .option(
      '--work-dir <path>',
      'where inputs are cached and actions run (default: ~/.cache/kiln/worker)',
      parsePathFlag,
    )
    .option(
      '--cache-size <size>',
      `the disk space for cached inputs (default: ${formatSize(DEFAULT_WORKER_CACHE_SIZE)})`,
      flagParser(parseSize),
    )
    .option('--compress', 'move blobs as zstd, which pays off on a slow network');
  addWorkerOptions(command);
  addServiceOptions(command, ['messageSize', 'treeEntries', 'treeDepth', 'actionTimeout']);
  command.addHelpText(
    'after',
    formatExamples('kiln worker --remote grpcs://builds.example.com --auth-token worker.key --platform pool=large'),
  );
}

async function run(flags: Flags): Promise<void> {
  const stop = listenForStopSignals();
  const [{ startWorker }, { createLogger }] = await Promise.all([
    import('../../execution/worker/worker.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  const log = createLogger(flags.logLevel);
  const settings = toWorkerSettings(flags);
  await workUntilStopped(await startWorker(settings, { log }), {
    ...settings,
    kind: 'Worker',
    json: flags.json,
    stop,
    log,
  });
}

interface ServiceOptions extends Pick<WorkerSettings, 'remote' | 'slots'> {
  readonly kind: 'Worker' | 'Runner';
  readonly json?: boolean;
  readonly stop: StopSignals;
  readonly log: Logger;
}

export async function workUntilStopped(
  { name, description, joined, done, drain, interrupt }: Worker,
  { kind, remote, slots, json, stop, log }: ServiceOptions,
): Promise<void> {
  const facts = { name, remote, slots, [kind === 'Worker' ? 'sandbox' : 'workspaces']: description };
  const started = `${kind} ${name} has joined ${remote} with ${slots} slots; ${description}.`;
  void joined.then(() => print(json ? JSON.stringify(facts) : started));
  void stop.first.then(() => {
    log.info('stopping once the running actions have ended; a second signal hands them back now');
    drain();
  });
  void stop.second.then(interrupt);
  await done;
}

function toWorkerSettings(flags: Flags): WorkerSettings {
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
    properties: flags.platform ?? [],
    images: flags.containerImage ?? [],
    warm: { max: flags.maxWarm ?? WARM_DEFAULTS.maxWarm, idleMs: flags.warmTimeout ?? WARM_DEFAULTS.warmTimeout },
    workDir: flags.workDir ?? defaultWorkDir('worker'),
    cacheSize: flags.cacheSize ?? DEFAULT_WORKER_CACHE_SIZE,
    compress: flags.compress ?? false,
    sandbox: { kind: flags.sandbox ?? 'auto', mounts: flags.sandboxMount ?? [], hidden: [] },
    limits: { ...DEFAULT_LIMITS, ...flags.limit },
  };
}
