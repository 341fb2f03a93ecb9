import { type Command, Option } from 'commander';
import { parseDuration } from '../../lib/units.ts';
import { parsePlatformProperty } from '../../protocol/platform.ts';
import { createAdminCommand } from './connection-options.ts';
import { flagParser, formatExamples, parsePathFlag, repeatable } from './options.ts';

const load = (): Promise<typeof import('./client/repo.ts')> => import('./client/repo.ts');

export function addRepoCommand(program: Command): void {
  const repo = createAdminCommand(
    program,
    'repo',
    'add, list and remove the repositories whose workflows a server runs',
  ).addHelpText(
    'afterAll',
    formatExamples(
      'kiln repo add https://github.com/acme/widgets --token-file token.txt',
      'kiln repo add https://ghe.example.com/acme/widgets --github-api https://ghe.example.com/api/v3 \\',
      '  --app-id 12 --app-key app.pem',
      'kiln repo add https://git.example.com/widgets.git --poll 30s',
      'kiln repo remove acme/widgets',
    ),
  );
  repo
    .command('add')
    .description('register a repository, or change its settings, and print the steps that are left')
    .argument('<url>', 'its address')
    .option('--token-file <file>', 'a token for git and for GitHub (or set KILN_REPO_TOKEN)', parsePathFlag)
    .option('--git-user <name>', 'the user that goes with it (default: x-access-token)')
    .addOption(new Option('--app-id <id>', 'a GitHub App, in place of a token').conflicts('tokenFile'))
    .option('--app-key <file>', "that App's private key", parsePathFlag)
    .option('--github-api <url>', 'for GitHub Enterprise: https://HOST/api/v3')
    .option('--webhook-secret-file <file>', 'if the webhook has a secret already', parsePathFlag)
    .option(
      '--poll <interval>',
      'poll, and take no webhooks; 0 for webhooks (default: 1m for hosts other than GitHub)',
      flagParser(parseDuration),
    )
    .option('--default-config', 'run `bazel test //...` where there is no workflow file')
    .option('--no-default-config', 'stop that')
    .option(
      '--image <name=image>',
      'such as ubuntu-22.04=docker://IMAGE (repeatable)',
      repeatable(parsePlatformProperty),
    )
    .option('--use-system-git-credentials', "fetch with the server's and the runners' own credentials, as for SSH")
    .option('--no-use-system-git-credentials', 'stop that')
    .action(async (url, _, command) => (await load()).requestAddRepo(url, command.optsWithGlobals()));
  repo
    .command('list')
    .description('list the repositories')
    .action(async (_, command) => (await load()).printRepos(command.optsWithGlobals()));
  repo
    .command('remove')
    .description('forget a repository, with its credentials and secrets')
    .argument('<repo>', 'its address, or OWNER/NAME')
    .action(async (name, _, command) => (await load()).requestRemoveRepo(name, command.optsWithGlobals()));
}
