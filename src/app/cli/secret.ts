import type { Command } from 'commander';
import { createAdminCommand } from './connection-options.ts';
import { formatExamples, parsePathFlag } from './options.ts';

const load = (): Promise<typeof import('./client/secret.ts')> => import('./client/secret.ts');

export function addSecretCommand(program: Command): void {
  const secret = createAdminCommand(program, 'secret', "set, list and remove the secrets of a repository's workflows")
    .option('--repo <repo>', "its address, or OWNER/NAME (default: this checkout's)")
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
    .description('store a value from stdin, without its last line break; it cannot be shown again')
    .argument('<name>', 'of the variable that trusted runs find it in')
    .option('--file <file>', 'read the value from here, as it is', parsePathFlag)
    .action(async (name, _, command) => (await load()).requestSetSecret(name, command.optsWithGlobals()));
  secret
    .command('list')
    .description('list the secrets, without their values')
    .action(async (_, command) => (await load()).printSecrets(command.optsWithGlobals()));
  secret
    .command('remove')
    .description('remove a secret')
    .argument('<name>')
    .action(async (name, _, command) => (await load()).requestRemoveSecret(name, command.optsWithGlobals()));
}
