import type { Command } from 'commander';
import { examples } from './options.ts';
import { addClientCommand } from './remote-options.ts';

export function addCapabilities(program: Command): void {
  addClientCommand(program, 'capabilities', 'show what a server offers to this caller')
    .addHelpText('after', examples('kiln capabilities --remote grpcs://cache.example.com', 'kiln capabilities --json'))
    .action(async (flags) => (await import('./client/capabilities.ts')).showCapabilities(flags));
}
