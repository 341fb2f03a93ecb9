import type { Command } from 'commander';
import { defaultDataDir } from '../config/folders.ts';
import { examples, folderPath } from './options.ts';
import { formatTable, print } from './output.ts';
import { addRemoteOptions, type ClientFlags } from './remote-options.ts';

export function addDoctor(program: Command): void {
  const command = program
    .command('doctor')
    .description('say what this host supports and how to get the rest; with --remote, check a server too')
    .option('--data-dir <path>', 'the folder to check (default: ~/.local/share/kiln)', folderPath)
    .option('--json', 'prints the findings as JSON')
    .addHelpText('after', examples('kiln doctor', 'kiln doctor --remote grpcs://cache.example.com'))
    .action(run);
  addRemoteOptions(command);
}

async function run(flags: ClientFlags & { dataDir?: string }, command: Command): Promise<void> {
  const { examineHost } = await import('./doctor/host.ts');
  const findings = await examineHost(flags.dataDir ?? defaultDataDir());
  if (command.getOptionValueSource('remote') !== 'default') {
    findings.push(...(await (await import('./doctor/server.ts')).examineServer(flags)));
  }
  const rows = findings.flatMap(({ status, subject, detail, mend }) => [
    [status, subject, detail],
    ...(mend ? [['', '', `→ ${mend}`]] : []),
  ]);
  print(flags.json ? JSON.stringify(findings) : formatTable(rows));
  if (findings.some(({ status }) => status === 'FAIL')) process.exitCode = 1;
}
