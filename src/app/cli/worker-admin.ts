import { type Command, Option } from 'commander';
import { formatDuration, parseDuration } from '../../lib/units.ts';
import { DEFAULT_LIMITS } from '../config/limits.ts';
import { flagParser, formatExamples } from './options.ts';

const load = (): Promise<typeof import('./client/workers.ts')> => import('./client/workers.ts');

/** The subcommands use only these flags of `kiln worker`, and its `--json`. */
const SERVER_FLAGS = /^--(remote|instance-name|api-key|auth-token|server-cert|client-cert|client-key)$/;
/** An action that was leased just before the drain has ended by then, unless the server's limits were raised. */
const DEFAULT_WAIT = DEFAULT_LIMITS.actionTimeout + DEFAULT_LIMITS.leaseGrace;

/** Adds the subcommands of `kiln worker`, which manage a server's workers. */
export function addWorkerAdminCommands(worker: Command): void {
  const addCommand = (name: string, description: string): Command =>
    worker
      .command(name)
      .description(description)
      .configureHelp({
        showGlobalOptions: true,
        visibleGlobalOptions: () => [
          ...worker.options.filter(({ long = '' }) => SERVER_FLAGS.test(long)),
          new Option('--json', 'print the result as JSON'),
        ],
      });
  addCommand('list', "list a server's workers and runners").action(async (_, command) =>
    (await load()).printWorkers(command.optsWithGlobals()),
  );
  addCommand('drain', 'let a worker finish its actions, and give it no more (requires an admin key)')
    .argument('<name>', "the worker's name")
    .option('--wait', 'return only when the worker is idle')
    .option(
      '--wait-timeout <time>',
      `as --wait, but fail after this long (default: ${formatDuration(DEFAULT_WAIT)})`,
      flagParser(parseDuration),
    )
    .addHelpText('after', formatExamples('kiln worker drain build-7 --wait', 'kiln worker undrain build-7'))
    .action(async (name, { wait, waitTimeout }, command) =>
      (await load()).requestDrain(name, waitTimeout ?? (wait ? DEFAULT_WAIT : undefined), command.optsWithGlobals()),
    );
  addCommand('undrain', 'let a drained worker take actions again (requires an admin key)')
    .argument('<name>', "the worker's name")
    .action(async (name, _, command) => (await load()).requestUndrain(name, command.optsWithGlobals()));
}
