import { type Command, Option } from 'commander';
import { parseNameValue } from '../../lib/name-value.ts';
import { parseDuration } from '../../lib/units.ts';
import { createAdminCommand } from './connection-options.ts';
import { flagParser, formatExamples, parsePathFlag, repeatable } from './options.ts';

/** Imports the subcommands' code only when one of them runs. */
const load = (): Promise<typeof import('./client/repo.ts')> => import('./client/repo.ts');

/** Adds `kiln repo`, which manages the git repositories that the server runs CI workflows for. */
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
    .description('register a repository or change its settings, and print the remaining setup steps')
    .argument('<url>', "the repository's URL")
    .option(
      '--token-file <file>',
      "a file that contains an access token for git and GitHub's API (or set KILN_REPO_TOKEN)",
      parsePathFlag,
    )
    .option('--git-user <name>', 'the user name that git sends with the token (default: x-access-token)')
    .addOption(
      new Option('--app-id <id>', 'the id of a GitHub App to authenticate as, instead of a token').conflicts(
        'tokenFile',
      ),
    )
    .option('--app-key <file>', "the GitHub App's private key", parsePathFlag)
    .option('--github-api <url>', 'the API URL of GitHub Enterprise, such as https://HOST/api/v3')
    .option('--webhook-secret-file <file>', 'a file that contains the secret of an existing webhook', parsePathFlag)
    .option(
      '--poll <interval>',
      'poll for changes at this interval instead of using webhooks; 0 uses webhooks (default: webhooks on GitHub, 1m elsewhere)',
      flagParser(parseDuration),
    )
    .option('--default-config', 'run `bazel test //...` when there is no workflow file')
    .option('--no-default-config', 'run nothing when there is no workflow file')
    .option(
      '--image <name=image>',
      'map an image name in the workflow file to an image, such as ubuntu-22.04=docker://IMAGE (repeatable)',
      repeatable(parseNameValue),
    )
    .option(
      '--use-system-git-credentials',
      "fetch with the server's and the runners' own git credentials, such as SSH keys",
    )
    .option('--no-use-system-git-credentials', "do not fetch with the server's or the runners' own git credentials")
    .action(async (url, _, command) => (await load()).requestAddRepo(url, command.optsWithGlobals()));
  repo
    .command('list')
    .description('list the repositories')
    .action(async (_, command) => (await load()).printRepos(command.optsWithGlobals()));
  repo
    .command('remove')
    .description('remove a repository, along with its credentials and secrets')
    .argument('<repo>', "the repository's URL, or OWNER/NAME")
    .action(async (name, _, command) => (await load()).requestRemoveRepo(name, command.optsWithGlobals()));
}
