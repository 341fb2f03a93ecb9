import { type Command, Option } from 'commander';
import { VM_ACCELERATORS, type VmAccelerator, WORKSPACE_KINDS, type WorkspaceKind } from '../../ci/run-settings.ts';
import { parseDeniedSyscall } from '../../lib/linux/seccomp.ts';
import { parseNameValue } from '../../lib/name-value.ts';
import { parseServerAddress } from '../../lib/net/address.ts';
import type { LogLevel } from '../../lib/telemetry/levels.ts';
import { formatDuration, formatSize, parseDuration, parseSize } from '../../lib/units.ts';
import { MAX_CAPACITY } from '../../protocol/bots-extensions.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import { RUNNER_DEFAULTS } from '../config/flags.ts';
import { DEFAULT_LIMITS, type Limits } from '../config/limits.ts';
import { defaultWorkDir } from '../config/paths.ts';
import { addRemoteOptions, type RemoteFlags, resolveCredentials } from './connection-options.ts';
import { addServiceOptions, countParser, flagParser, formatExamples, parsePathFlag, repeatable } from './options.ts';
import { addSupervisionOptions, type SupervisionFlags, workUntilStopped } from './service.ts';
import { listenForServiceSignals } from './signals.ts';

interface Flags extends RemoteFlags, SupervisionFlags {
  name?: string;
  slots?: number;
  workDir?: string;
  workspaces?: WorkspaceKind;
  vmKernel?: string;
  vmAccelerator?: VmAccelerator;
  cacheSize?: number;
  maxWorkspaces?: number;
  liveWorkspaces?: number;
  liveMemory?: number;
  liveTimeout?: number;
  platform?: PlatformProperty[];
  sandboxMount?: string[];
  sandboxAllowSyscall?: string[];
  serverAlias?: string[];
  allowUntrusted?: boolean;
  shareGitCredentials?: boolean;
  limit?: Partial<Limits>;
  logLevel: LogLevel;
}

/**
 * Adds `kiln runner`, which executes CI runs. It keeps a workspace warm in one of two ways: as a snapshot of a
 * container with its running processes, or as a recycled workspace, which is a directory that the next run reuses.
 */
export function addRunnerCommand(program: Command): void {
  const { slots, cacheSize, maxWorkspaces, liveWorkspaces, liveTimeout } = RUNNER_DEFAULTS;
  const command = program
    .command('runner')
    .description('start a runner, which runs whole builds for a server in warm workspaces')
    .action(run);
  addRemoteOptions(command);
  command
    .option('--name <name>', 'a unique name for this runner (default: derived from the host name and --work-dir)')
    .option('--slots <count>', `the number of concurrent runs (default: ${slots})`, countParser(1, MAX_CAPACITY))
    .option(
      '--work-dir <path>',
      'the directory for workspaces and snapshots (default: ~/.cache/kiln/runner)',
      parsePathFlag,
    )
    .addOption(
      new Option(
        '--workspaces <kind>',
        'how to keep workspaces warm between runs (default: auto, which uses snapshots of containers if they work)',
      ).choices(WORKSPACE_KINDS),
    )
    .option('--vm-kernel <path>', 'the kernel that virtual machines boot (default: the newest in /boot)', parsePathFlag)
    .addOption(
      new Option(
        '--vm-accelerator <kind>',
        'how virtual machines run (default: auto, which is KVM if the host has it, and otherwise emulation)',
      ).choices(VM_ACCELERATORS),
    )
    .option(
      '--cache-size <size>',
      `the maximum disk space for snapshots or recycled workspaces (default: ${formatSize(cacheSize)})`,
      flagParser(parseSize),
    )
    .option(
      '--max-workspaces <count>',
      `the number of recycled workspaces to keep (default: ${maxWorkspaces})`,
      countParser(1, 1024),
    )
    .option(
      '--live-workspaces <count>',
      `the number of containers or virtual machines to keep paused for later runs (default: ${liveWorkspaces})`,
      countParser(0, 1024),
    )
    .option(
      '--live-memory <size>',
      "the memory that live workspaces may hold (default: a quarter of the host's)",
      flagParser(parseSize),
    )
    .option(
      '--live-timeout <duration>',
      `how long to keep an idle live workspace (default: ${formatDuration(liveTimeout)})`,
      flagParser(parseDuration),
    )
    .option(
      '--platform <name=value>',
      'a platform property that the runner offers (repeatable)',
      repeatable(parseNameValue),
    )
    .option(
      '--sandbox-mount <path>',
      'an extra host directory that a container with no image may read (repeatable)',
      repeatable(parsePathFlag),
    )
    .option(
      '--sandbox-allow-syscall <name>',
      "a system call to take off a container's deny list, such as io_uring_setup (repeatable)",
      repeatable(parseDeniedSyscall),
    )
    .option(
      '--server-alias <address>',
      "another address of the server, which a repository's .bazelrc may name for a run to use Kiln (repeatable)",
      repeatable((address) => parseServerAddress(address) && address),
    )
    .option(
      '--allow-untrusted',
      'accept untrusted runs (from callers who cannot write results) even in recycled workspaces, which have no sandbox',
    )
    .option('--share-git-credentials', "let trusted runs fetch with this user's git and SSH credentials");
  addSupervisionOptions(command);
  addServiceOptions(command, ['logSize']);
  command.addHelpText(
    'after',
    formatExamples('sudo kiln runner --remote grpcs://builds.example.com --auth-token worker.key'),
  );
}

async function run(flags: Flags): Promise<void> {
  const stop = listenForServiceSignals();
  const [{ startRunner }, { createLogger }] = await Promise.all([
    import('../../ci/runner/runner.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  const log = createLogger(flags.logLevel);
  stop.logTo(log);
  const settings = {
    ...RUNNER_DEFAULTS,
    workDir: defaultWorkDir('runner'),
    ...flags,
    credentials: resolveCredentials(flags),
    instance: flags.instanceName,
    properties: flags.platform ?? [],
    mounts: flags.sandboxMount ?? [],
    serverAliases: flags.serverAlias,
    allowedSyscalls: flags.sandboxAllowSyscall ?? [],
    // Only a server's built-in runner has paths to hide from runs: the server's config, keys and data.
    hidden: [],
    logSize: flags.limit?.logSize ?? DEFAULT_LIMITS.logSize,
  };
  await workUntilStopped(() => startRunner(settings, { log }), { ...settings, kind: 'Runner', stop, log });
}
