import { type Command, Option } from 'commander';
import { parseDuration } from '../../lib/units.ts';
import { ROLES } from '../../transport/auth/roles.ts';
import type { KeyFlags } from './client/key.ts';
import { addRemoteOptions } from './connection-options.ts';
import { flagParser, formatExamples, parsePathFlag } from './options.ts';

const load = (): Promise<typeof import('./client/key.ts')> => import('./client/key.ts');

const KEY_HELP = `
Keys are managed in the server's database, which needs no key and no running server; or with --remote, through a
server, which needs an admin's key.

Roles:
  read     reads the cache, logs and operations
  execute  also uploads blobs and runs actions
  write    also writes results: for CI
  worker   reads, uploads, and takes jobs
  admin    everything, and these commands`;

export function addKeyCommand(program: Command): void {
  const key = program
    .command('key')
    .description('make, list and revoke API keys')
    .configureHelp({ showGlobalOptions: true })
    .option('--data-dir <path>', 'of a server that has no config file (default: ~/.local/share/kiln)', parsePathFlag)
    .addOption(new Option('--config <file>', 'of a server that has one').conflicts('dataDir'))
    .option('--json', 'prints the result as JSON')
    .addHelpText('afterAll', KEY_HELP)
    .addHelpText(
      'afterAll',
      formatExamples(
        'kiln key create ci --role write',
        'kiln key create alice --role execute --expires-in 90d --remote grpcs://cache.example.com',
        'kiln key list --config server.yml',
        'kiln key revoke alice',
      ),
    );
  addRemoteOptions(key);
  const getFlags = (command: Command): KeyFlags => ({
    ...command.optsWithGlobals(),
    remoteSource: key.getOptionValueSource('remote'),
  });
  key
    .command('create')
    .description('make a key, and print it; it cannot be shown again')
    .argument('<name>', 'whose it is')
    .addOption(new Option('--role <role>', 'what it may do').choices(ROLES).default('read'))
    .option('--expires-in <time>', 'how long it lasts (default: until it is revoked)', flagParser(parseDuration))
    .action(async (name, options, command) => (await load()).createKey(name, options, getFlags(command)));
  key
    .command('list')
    .description('list the keys, without their secrets')
    .action(async (_, command) => (await load()).listKeys(getFlags(command)));
  key
    .command('revoke')
    .description('make a key stop working')
    .argument('<name>', 'or its id')
    .action(async (name, _, command) => (await load()).revokeKey(name, getFlags(command)));
}
