import type { Command } from 'commander';
import { defaultDataDir } from '../config/paths.ts';
import { loadConfigArgument } from './config-argument.ts';
import { addRemoteOptions, type ClientFlags } from './connection-options.ts';
import { formatExamples, parsePathFlag } from './options.ts';
import { formatTable, print } from './output.ts';

export function addDoctorCommand(program: Command): void {
  const command = program
    .command('doctor')
    .description("check this host's setup and suggest fixes; with --remote, also check a server and its backends")
    .argument('[config]', "a server's YAML config file, whose backends and certificates to check from this host")
    .option('--data-dir <path>', 'the data directory to check (default: ~/.local/share/kiln)', parsePathFlag)
    .option(
      '--vm-kernel <path>',
      'the kernel to check for virtual machines (default: the newest in /boot)',
      parsePathFlag,
    )
    .option('--json', 'print the findings as JSON')
    .addHelpText(
      'after',
      formatExamples('kiln doctor', 'kiln doctor server.yml', 'kiln doctor --remote grpcs://cache.example.com'),
    )
    .action(run);
  addRemoteOptions(command);
}

async function run(
  config: string | undefined,
  flags: ClientFlags & { dataDir?: string; vmKernel?: string },
  command: Command,
): Promise<void> {
  const { diagnoseHost } = await import('./doctor/host.ts');
  const findings = await diagnoseHost(flags.dataDir ?? defaultDataDir(), flags.vmKernel);
  if (config !== undefined) {
    const file = await loadConfigArgument(config);
    findings.push(...(await (await import('./doctor/certificates.ts')).diagnoseConfigCertificates(file)));
    findings.push(...(await (await import('./doctor/backends.ts')).diagnoseConfigBackends(file)));
  }
  // `--remote` has a default value, and a server is checked only if the user named one.
  if (command.getOptionValueSource('remote') !== 'default') {
    findings.push(...(await (await import('./doctor/server.ts')).diagnoseServer(flags)));
  }
  // The advice on how to fix a problem gets a row of its own.
  const rows = findings.flatMap(({ status, subject, detail, fix }) => [
    [status, subject, detail],
    ...(fix ? [['', '', `→ ${fix}`]] : []),
  ]);
  // Scripts read the advice from the JSON field `mend`.
  const jsonFindings = findings.map(({ fix, ...finding }) => ({ ...finding, mend: fix }));
  print(flags.json ? JSON.stringify(jsonFindings) : formatTable(rows));
  if (findings.some(({ status }) => status === 'FAIL')) process.exitCode = 1;
}
