import type { Command } from 'commander';
import { createAdminCommand } from './connection-options.ts';
import { formatExamples, parsePathFlag } from './options.ts';

/** Imports the implementation only when a subcommand runs, so that other commands do not load it. */
const load = (): Promise<typeof import('./client/secret.ts')> => import('./client/secret.ts');

/** Adds `kiln secret`. Secrets are given only to trusted CI runs, so a pull request from a fork gets none. */
export function addSecretCommand(program: Command): void {
  const secret = createAdminCommand(program, 'secret', "set, list and remove the secrets of a repository's workflows")
    .option('--repo <repo>', "the repository's URL, or OWNER/NAME (default: the current checkout's repository)")
    .addHelpText(
      'afterAll',
      formatExamples(
        'kiln secret set DEPLOY_KEY --repo acme/widgets < key.txt',
        'kiln secret list',
        'kiln secret remove DEPLOY_KEY',
      ),
    );
  secret
    .command('set')
    .description('set a secret from stdin, dropping a trailing newline; the value cannot be shown again')
    .argument('<name>', 'the name of the environment variable that holds the secret in trusted runs')
    .option('--file <file>', 'read the value from this file instead of stdin, keeping any newline', parsePathFlag)
    .action(async (name, _, command) => (await load()).requestSetSecret(name, command.optsWithGlobals()));
  secret
    .command('list')
    .description('list the secrets, without their values')
    .action(async (_, command) => (await load()).printSecrets(command.optsWithGlobals()));
  secret
    .command('remove')
    .description('remove a secret')
    .argument('<name>', "the secret's name")
    .action(async (name, _, command) => (await load()).requestRemoveSecret(name, command.optsWithGlobals()));
}
