import type { Command } from 'commander';
import { createClientCommand } from './connection-options.ts';
import { formatExamples } from './options.ts';

const load = (): Promise<typeof import('./client/action-cache.ts')> => import('./client/action-cache.ts');

export function addActionCacheCommand(program: Command): void {
  const cache = createClientCommand(program, 'action-cache', 'look up and write cached results').addHelpText(
    'afterAll',
    formatExamples('kiln action-cache get HASH/SIZE --json', 'kiln action-cache update HASH/SIZE HASH/SIZE'),
  );
  cache
    .command('get')
    .description("show an action's cached result; exits 1 if it has none")
    .argument('<action-digest>')
    .action(async (action, _, command) => (await load()).showCachedResult(action, command.optsWithGlobals()));
  cache
    .command('update')
    .description("make an ActionResult that is in the CAS an action's cached result")
    .argument('<action-digest>')
    .argument('<result-digest>')
    .action(async (action, result, _, command) =>
      (await load()).updateCachedResult(action, result, command.optsWithGlobals()),
    );
}
