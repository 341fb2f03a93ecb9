import { type Command, Option } from 'commander';
import { PULL_REQUEST_TYPES } from '../../ci/workflows/file/actions.ts';
import { addRemoteOptions } from './connection-options.ts';
import { formatExamples, repeatable } from './options.ts';

const loadFile = (): Promise<typeof import('./client/workflow-file.ts')> => import('./client/workflow-file.ts');

/** Adds `kiln workflow`. The "actions" of a workflow file are CI jobs, not REAPI actions. */
export function addWorkflowCommand(program: Command): void {
  const workflow = program
    .command('workflow')
    .description('check a workflow file (buildbuddy.yaml or kiln.yaml), or run its actions')
    .addHelpText(
      'after',
      formatExamples(
        'kiln workflow lint buildbuddy.yaml',
        'kiln workflow match buildbuddy.yaml --pull-request main',
        'kiln workflow run "Test all targets" --repo acme/widgets --branch main --wait',
      ),
    );
  workflow
    .command('lint')
    .description('check a workflow file, without contacting a server')
    .argument('<file>', 'the workflow file')
    .option('--json', 'print the problems as JSON')
    .action(async (path, flags) => (await loadFile()).lintWorkflow(path, flags));
  workflow
    .command('match')
    .description('print the names of the actions that an event would trigger, one per line')
    .argument('<file>', 'the workflow file')
    .addOption(new Option('--push <branch>', 'match a push to this branch').conflicts(['tag', 'pullRequest']))
    .addOption(new Option('--tag <tag>', 'match a push of this tag').conflicts('pullRequest'))
    .option('--pull-request <base>', 'match a pull request into this branch')
    .addOption(
      new Option('--type <type>', 'with --pull-request, the type of event')
        .choices(PULL_REQUEST_TYPES)
        .default('opened'),
    )
    .option('--json', 'print the names as JSON')
    .action(async (path, flags) => (await loadFile()).matchWorkflow(path, flags));
  const run = workflow
    .command('run')
    .description('run actions from the pushed workflow file, ignoring their triggers')
    .argument('[actions...]', 'the names of the actions to run (default: all)')
    .option('--repo <repo>', "the repository's URL, or OWNER/NAME (default: the current checkout's repository)")
    .option('--branch <branch>', 'the branch to run (default: the current branch, unless --repo or --commit is given)')
    .option('--commit <id>', 'the commit to run (default: the tip of the branch)')
    .option(
      '--env <name[=value]>',
      'an environment variable for the runs; a name alone passes its local value (repeatable)',
      repeatable(String),
    )
    .option('--disable-retry', 'fail a run if its runner dies, instead of retrying it')
    .option('--wait', 'wait for the runs to finish, and exit with code 1 unless all succeed')
    .option('--json', 'print the runs as JSON')
    .action(async (names, flags) => (await import('./client/workflow-run.ts')).runWorkflow(names, flags));
  addRemoteOptions(run);
}
