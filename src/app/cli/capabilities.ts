import type { Command } from 'commander';
import { createClientCommand } from './connection-options.ts';
import { formatExamples } from './options.ts';

export function addCapabilitiesCommand(program: Command): void {
  createClientCommand(program, 'capabilities', "show a server's capabilities")
    .addHelpText(
      'after',
      formatExamples('kiln capabilities --remote grpcs://cache.example.com', 'kiln capabilities --json'),
    )
    .action(async (flags) => (await import('./client/capabilities.ts')).showCapabilities(flags));
}
