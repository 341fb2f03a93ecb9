import type { Command } from 'commander';
import { createClientCommand } from './connection-options.ts';
import { formatExamples } from './options.ts';

/** Imports the implementation only when one of these commands runs. */
const load = (): Promise<typeof import('./client/action-cache.ts')> => import('./client/action-cache.ts');

export function addActionCacheCommand(program: Command): void {
  const cache = createClientCommand(program, 'action-cache', 'read and write action cache entries').addHelpText(
    'afterAll',
    formatExamples('kiln action-cache get HASH/SIZE --json', 'kiln action-cache update HASH/SIZE HASH/SIZE'),
  );
  cache
    .command('get')
    .description("show an action's cached result; exit with code 1 if there is none")
    .argument('<action-digest>', "the action's digest, as HASH/SIZE")
    .action(async (action, _, command) => (await load()).showCachedResult(action, command.optsWithGlobals()));
  cache
    .command('update')
    .description("set an action's cached result to an ActionResult that is already in the CAS")
    .argument('<action-digest>', "the action's digest, as HASH/SIZE")
    .argument('<result-digest>', "the ActionResult's digest, as HASH/SIZE")
    .action(async (action, result, _, command) =>
      (await load()).updateCachedResult(action, result, command.optsWithGlobals()),
    );
}
