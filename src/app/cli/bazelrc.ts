import type { Command } from 'commander';
import { addRemoteOptions } from './connection-options.ts';
import { countParser, formatExamples } from './options.ts';

export function addBazelrcCommand(program: Command): void {
  const command = program
    .command('bazelrc')
    .description('print the lines that connect Bazel to a server, for your credential and its role')
    .option(
      '--bazel-version <major>',
      'the version of Bazel to suit, such as 9 (default: every version, wherever one set of lines can)',
      countParser(4, 99),
    )
    .action(async (flags) => (await import('./client/bazelrc.ts')).printBazelrc(flags));
  addRemoteOptions(command);
  command.addHelpText(
    'after',
    formatExamples('KILN_API_KEY=… kiln bazelrc --remote grpcs://build.example.com --bazel-version 9 >> user.bazelrc'),
  );
}
