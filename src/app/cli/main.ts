import { Command } from 'commander';
import { KilnError } from '../../lib/errors.ts';
import { VERSION } from '../../lib/version.ts';
import { allowManyListeners } from '../server/listeners.ts';
import { addActionCache } from './action-cache.ts';
import { addBench } from './bench.ts';
import { addCapabilities } from './capabilities.ts';
import { addCas } from './cas.ts';
import { addCleanup } from './cleanup.ts';
import { addDoctor } from './doctor.ts';
import { addExecute, joinPropertyPairs } from './execute.ts';
import { addExplain } from './explain.ts';
import { addIndex } from './index-command.ts';
import { addKey } from './key.ts';
import { addLogstream } from './logstream.ts';
import { addMigrate } from './migrate.ts';
import { addOperation } from './operation.ts';
import { remark, watchOutput } from './output.ts';
import { addPurge } from './purge.ts';
import { addRemote, separateBazelCommand } from './remote.ts';
import { addRepo } from './repo.ts';
import { addRunner } from './runner.ts';
import { addSecret } from './secret.ts';
import { addServerLint } from './server-lint.ts';
import { addServerStart } from './server-start.ts';
import { addStore } from './store.ts';
import { addWorker } from './worker.ts';
import { addWorkflow } from './workflow.ts';

/** Runs the `kiln` command. A failure that the user can mend is one line; only a bug gets a stack trace. */
export async function main(argv: readonly string[]): Promise<void> {
  watchOutput();
  allowManyListeners();
  const program = new Command('kiln')
    .description('A remote cache and remote execution for Bazel and other Remote Execution API clients')
    .version(VERSION)
    .configureOutput({ outputError: (text, write) => write(text.replace(/^error:/, 'kiln:')) });
  const server = program.command('server').description('run a server, or check its config');
  for (const add of [addServerStart, addServerLint]) add(server);
  for (const add of [
    addWorker,
    addRunner,
    addRemote,
    addWorkflow,
    addRepo,
    addSecret,
    addExplain,
    addPurge,
    addKey,
    addMigrate,
    addStore,
    addIndex,
    addCleanup,
    addDoctor,
  ])
    add(program);
  program.commandsGroup('Clients of any Remote Execution API server:');
  for (const add of [addCapabilities, addCas, addActionCache, addExecute, addOperation, addLogstream, addBench])
    add(program);
  try {
    await program.parseAsync(joinPropertyPairs(separateBazelCommand(program, argv.slice(2))), { from: 'user' });
  } catch (error) {
    if (!(error instanceof KilnError || (error instanceof Error && 'syscall' in error))) throw error;
    remark(`kiln: ${error.message}`);
    process.exitCode = 1;
  }
}
