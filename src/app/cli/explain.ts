import type { Command } from 'commander';
import { addRemoteOptions } from './connection-options.ts';
import { formatExamples } from './options.ts';

export function addExplainCommand(program: Command): void {
  const command = program
    .command('explain')
    .description('say why a build missed the cache')
    .argument('<invocation>', "the build's id, or the address of its page")
    .option('--against <invocation>', 'says how it differs from that build')
    .option('--all', 'lists every root cause, and not the first 20')
    .option('--json', 'prints the result as JSON')
    .addHelpText(
      'after',
      formatExamples('kiln explain 0f1c2a34-5b6d-4e7f-8a9b-0c1d2e3f4a5b', 'kiln explain SLOW --against FAST --json'),
    )
    .action(async (invocation, flags) => (await import('./client/explain.ts')).explainBuild(invocation, flags));
  addRemoteOptions(command);
}
