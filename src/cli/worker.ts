import { availableParallelism } from 'node:os';
import { type Command, Option } from 'commander';
import { DEFAULT_WORKER_CACHE, type SandboxKind } from '../config/flags.ts';
import { defaultWorkDir } from '../config/folders.ts';
import { DEFAULT_LIMITS, type Limits } from '../config/limits.ts';
import { MAX_CAPACITY } from '../core/lease-terms.ts';
import type { Property } from '../core/platform.ts';
import { formatSize, parseSize } from '../core/units.ts';
import type { LogLevel } from '../telemetry/levels.ts';
import type { WorkerSettings } from '../worker/worker.ts';
import { addServiceOptions, addWorkerOptions, countBetween, examples, folderPath, parsed } from './options.ts';
import { print } from './output.ts';
import { addCasOptions, addRemoteOptions, type CasFlags, casFlagsOf, credentialsOf } from './remote-options.ts';
import { stopRequests } from './signals.ts';

interface Flags extends CasFlags {
  casRemote?: string;
  logstreamRemote?: string;
  name?: string;
  slots?: number;
  workDir?: string;
  cacheSize?: number;
  compress?: boolean;
  platform?: Property[];
  sandbox?: SandboxKind;
  sandboxMount?: string[];
  limit?: Partial<Limits>;
  logLevel: LogLevel;
  json?: boolean;
}

export function addWorker(program: Command): void {
  const command = program.command('worker').description('join a server and run its actions').action(run);
  addRemoteOptions(command);
  addCasOptions(command);
  command
    .addOption(new Option('--cas-remote <address>', "BuildBox's name for --remote-cas").helpGroup('Server:'))
    .addOption(
      new Option('--logstream-remote <address>', 'where log streams are, if not with the CAS').helpGroup('Server:'),
    )
    .option('--name <name>', "unique among the server's workers (default: from the host and the work folder)")
    .option('--slots <count>', 'actions to run at once (default: one a CPU)', countBetween(1, MAX_CAPACITY))
    .option('--work-dir <path>', 'where inputs are cached and actions run (default: ~/.cache/kiln/worker)', folderPath)
    .option(
      '--cache-size <size>',
      `the disk space for cached inputs (default: ${formatSize(DEFAULT_WORKER_CACHE)})`,
      parsed(parseSize),
    )
    .option('--compress', 'move blobs as zstd, which pays off on a slow network');
  addWorkerOptions(command);
  addServiceOptions(command, ['messageSize', 'treeEntries', 'treeDepth', 'actionTimeout']);
  command.addHelpText(
    'after',
    examples('kiln worker --remote grpcs://builds.example.com --auth-token worker.key --platform pool=large'),
  );
}

async function run(flags: Flags): Promise<void> {
  const stop = stopRequests();
  const [{ startWorker }, { createLogger }] = await Promise.all([
    import('../worker/worker.ts'),
    import('../telemetry/log.ts'),
  ]);
  const log = createLogger(flags.logLevel);
  const settings = settingsOf(flags);
  const { name, sandboxDescription: sandbox, joined, done, drain, interrupt } = await startWorker(settings, { log });
  const { remote, slots } = settings;
  const started = `Worker ${name} has joined ${remote} with ${slots} slots; ${sandbox}.`;
  void joined.then(() => print(flags.json ? JSON.stringify({ name, remote, slots, sandbox }) : started));
  void stop.first.then(() => {
    log.info('stopping once the running actions have ended; a second signal hands them back now');
    drain();
  });
  void stop.second.then(interrupt);
  await done;
}

function settingsOf(flags: Flags): WorkerSettings {
  const cas = casFlagsOf({ remoteCas: flags.casRemote, ...flags });
  return {
    remote: flags.remote,
    credentials: credentialsOf(flags),
    casRemote: cas.remote,
    casCredentials: credentialsOf(cas),
    logstreamRemote: flags.logstreamRemote,
    instance: flags.instanceName,
    name: flags.name,
    slots: flags.slots ?? availableParallelism(),
    properties: flags.platform ?? [],
    workDir: flags.workDir ?? defaultWorkDir(),
    cacheSize: flags.cacheSize ?? DEFAULT_WORKER_CACHE,
    compress: flags.compress ?? false,
    sandbox: { kind: flags.sandbox ?? 'auto', mounts: flags.sandboxMount ?? [], hidden: [] },
    limits: { ...DEFAULT_LIMITS, ...flags.limit },
  };
}
