import { type Command, Option } from 'commander';
import { PULL_REQUEST_TYPES } from '../../ci/workflows/file/actions.ts';
import { addRemoteOptions } from './connection-options.ts';
import { formatExamples, repeatable } from './options.ts';

const loadFile = (): Promise<typeof import('./client/workflow-file.ts')> => import('./client/workflow-file.ts');

export function addWorkflowCommand(program: Command): void {
  const workflow = program
    .command('workflow')
    .description('check a buildbuddy.yaml or kiln.yaml, or run its actions')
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
    .description('check a workflow file; it needs no server')
    .argument('<file>')
    .option('--json', 'prints the problems as JSON')
    .action(async (path, flags) => (await loadFile()).lintWorkflow(path, flags));
  workflow
    .command('match')
    .description('print the names of the actions that an event would run, one a line')
    .argument('<file>')
    .addOption(new Option('--push <branch>', 'a push to this branch').conflicts(['tag', 'pullRequest']))
    .addOption(new Option('--tag <tag>', 'a push of this tag').conflicts('pullRequest'))
    .option('--pull-request <base>', 'a pull request into this branch')
    .addOption(
      new Option('--type <type>', 'what happens to the pull request').choices(PULL_REQUEST_TYPES).default('opened'),
    )
    .option('--json', 'prints the names as JSON')
    .action(async (path, flags) => (await loadFile()).matchWorkflow(path, flags));
  const run = workflow
    .command('run')
    .description('run actions as they are on the remote, whatever their triggers')
    .argument('[actions...]', 'their names (default: all)')
    .option('--repo <repo>', "its address, or OWNER/NAME (default: this checkout's)")
    .option('--branch <branch>', "(default: this checkout's)")
    .option('--commit <id>', "(default: the branch's tip)")
    .option('--env <name[=value]>', 'a variable; with no value, as it is here (repeatable)', repeatable(String))
    .option('--disable-retry', 'fail if the runner does, and do not try another')
    .option('--wait', 'wait for the runs to end, and exit with 1 unless all succeed')
    .option('--json', 'prints the runs as JSON')
    .action(async (names, flags) => (await import('./client/workflow-run.ts')).runWorkflow(names, flags));
  addRemoteOptions(run);
}
