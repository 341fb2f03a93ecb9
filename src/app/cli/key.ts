import { type Command, Option } from 'commander';
import { parseDuration } from '../../lib/units.ts';
import { parseScope } from '../../protocol/scope.ts';
import { ROLES } from '../../transport/auth/roles.ts';
import type { ServerPlaceFlags } from './client/server-place.ts';
import { addRemoteOptions } from './connection-options.ts';
import { flagParser, formatExamples, parsePathFlag } from './options.ts';

const load = (): Promise<typeof import('./client/key.ts')> => import('./client/key.ts');

const KEY_HELP = `
By default these commands open the server's database directly, so they need no
key and no running server. With --remote or KILN_REMOTE they call a server
instead, which requires an admin key.

Roles:
  read     read the cache, logs and operations
  execute  as read, and also upload blobs and run actions
  write    as execute, and also write action results (for CI)
  worker   read, upload blobs, and take jobs
  admin    everything, including managing keys

A key with a --scope reads the shared results and those of its scope, and
writes only to its scope. The roles worker and admin cannot have one.`;

export function addKeyCommand(program: Command): void {
  const key = program
    .command('key')
    .description('create, list and revoke API keys')
    .configureHelp({ showGlobalOptions: true })
    .option(
      '--data-dir <path>',
      'the data directory, for a server with no config file (default: ~/.local/share/kiln)',
      parsePathFlag,
    )
    .addOption(new Option('--config <file>', "the server's config file, if it has one").conflicts('dataDir'))
    .option('--json', 'print the result as JSON')
    .addHelpText('afterAll', KEY_HELP)
    .addHelpText(
      'afterAll',
      formatExamples(
        'kiln key create ci --role write',
        'kiln key create alice --role execute --expires-in 90d --remote grpcs://cache.example.com',
        'kiln key create bob --role write --scope user/bob',
        'kiln key list --config server.yml',
        'kiln key revoke alice',
      ),
    );
  addRemoteOptions(key);
  const getFlags = (command: Command): ServerPlaceFlags => ({
    ...command.optsWithGlobals(),
    // `remote` has a default, so only its source ('cli', 'env' or 'default') shows whether the user named a server.
    remoteSource: key.getOptionValueSource('remote'),
  });
  key
    .command('create')
    .description('create a key and print it; it cannot be shown again')
    .argument('<name>', 'a name for the key, such as the person or system that uses it')
    .addOption(new Option('--role <role>', "the key's role").choices(ROLES).default('read'))
    .option('--scope <name>', "confine the key's writes to a cache scope, such as user/alice", flagParser(parseScope))
    .option(
      '--expires-in <time>',
      "the key's lifetime, such as 12h or 90d (default: until it is revoked)",
      flagParser(parseDuration),
    )
    .action(async (name, options, command) => (await load()).createKey(name, options, getFlags(command)));
  key
    .command('list')
    .description('list the keys, without their secrets')
    .action(async (_, command) => (await load()).listKeys(getFlags(command)));
  key
    .command('revoke')
    .description('revoke a key')
    .argument('<name>', "the key's name or id")
    .action(async (name, _, command) => (await load()).revokeKey(name, getFlags(command)));
}
