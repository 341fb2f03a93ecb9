import type { Command } from 'commander';
import { addRemoteOptions } from './connection-options.ts';
import { formatExamples } from './options.ts';

export function addExplainCommand(program: Command): void {
  const command = program
    .command('explain')
    .description("explain a build's cache misses")
    .argument('<invocation>', "the build's invocation id, or the URL of its page")
    .option('--against <invocation>', "compare the build with this other build, instead of with the cache's history")
    .option('--all', 'list all of the actions and changes of every cause, instead of a few')
    .option('--json', 'print the result as JSON')
    .addHelpText(
      'after',
      formatExamples('kiln explain 0f1c2a34-5b6d-4e7f-8a9b-0c1d2e3f4a5b', 'kiln explain SLOW --against FAST --json'),
    )
    .action(async (invocation, flags) => (await import('./client/explain.ts')).explainBuild(invocation, flags));
  addRemoteOptions(command);
}
