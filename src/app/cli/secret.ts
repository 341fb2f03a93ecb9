import type { Command } from 'commander';
import { examples, folderPath } from './options.ts';
import { addAdminCommand } from './remote-options.ts';

const load = (): Promise<typeof import('./client/secret.ts')> => import('./client/secret.ts');

export function addSecret(program: Command): void {
  const secret = addAdminCommand(program, 'secret', "set, list and remove the secrets of a repository's workflows")
    .option('--repo <repo>', "its address, or OWNER/NAME (default: this checkout's)")
    .addHelpText(
      'afterAll',
      examples(
        'kiln secret set DEPLOY_KEY --repo acme/widgets < key.txt',
        'kiln secret list',
        'kiln secret remove DEPLOY_KEY',
      ),
    );
  secret
    .command('set')
    .description('store a value from stdin, without its last line break; it cannot be shown again')
    .argument('<name>', 'of the variable that trusted runs find it in')
    .option('--file <file>', 'read the value from here, as it is', folderPath)
    .action(async (name, _, command) => (await load()).setSecret(name, command.optsWithGlobals()));
  secret
    .command('list')
    .description('list the secrets, without their values')
    .action(async (_, command) => (await load()).listSecrets(command.optsWithGlobals()));
  secret
    .command('remove')
    .description('remove a secret')
    .argument('<name>')
    .action(async (name, _, command) => (await load()).removeSecret(name, command.optsWithGlobals()));
}
