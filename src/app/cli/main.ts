import { Command } from 'commander';
import { KilnError } from '../../lib/errors.ts';
import { VERSION } from '../../lib/version.ts';
import { allowManyListeners } from '../server/max-listeners.ts';
import { addActionCacheCommand } from './action-cache.ts';
import { addAuditCommand } from './audit.ts';
import { addAuditLogCommand } from './audit-log.ts';
import { addBackupCommands } from './backup.ts';
import { addBazelrcCommand } from './bazelrc.ts';
import { addBenchCommand } from './bench.ts';
import { addCapabilitiesCommand } from './capabilities.ts';
import { addCasCommand } from './cas.ts';
import { addCausesCommand } from './causes.ts';
import { addCleanupCommand } from './cleanup.ts';
import { addDoctorCommand } from './doctor.ts';
import { adviseOnError } from './error-advice.ts';
import { addExecuteCommand, joinPropertyPairs } from './execute.ts';
import { addExplainCommand } from './explain.ts';
import { addIndexCommand } from './index-command.ts';
import { addKeyCommand } from './key.ts';
import { addLoginCommands } from './login.ts';
import { addLogstreamCommand } from './logstream.ts';
import { addMigrateCommand } from './migrate.ts';
import { addOperationCommand } from './operation.ts';
import { handleOutputErrors, printNotice } from './output.ts';
import { addPurgeCommand } from './purge.ts';
import { addRemoteCommand, separateBazelCommand } from './remote.ts';
import { addRepoCommand } from './repo.ts';
import { addRunnerCommand } from './runner.ts';
import { addSecretCommand } from './secret.ts';
import { addServerLintCommand } from './server-lint.ts';
import { addServerStartCommand } from './server-start.ts';
import { addStoreCommand } from './store.ts';
import { addWorkerCommand } from './worker.ts';
import { addWorkflowCommand } from './workflow.ts';

/*
 * Each file beside this one declares a command's flags and help. A command imports its implementation only when it
 * runs, so that `--help` and the client commands do not have to load the server's code.
 */

/** Runs the `kiln` command. A KilnError or a system call's error is printed as one line; others get a stack trace. */
export async function main(argv: readonly string[]): Promise<void> {
  handleOutputErrors();
  allowManyListeners();
  const program = new Command('kiln')
    .description('A remote cache and remote execution for Bazel and other Remote Execution API clients')
    .version(VERSION)
    .configureOutput({ outputError: (text, write) => write(text.replace(/^error:/, 'kiln:')) });
  const server = program.command('server').description('start a server, or check its config file');
  addServerStartCommand(server);
  addServerLintCommand(server);
  addWorkerCommand(program);
  addRunnerCommand(program);
  addRemoteCommand(program);
  addWorkflowCommand(program);
  addRepoCommand(program);
  addSecretCommand(program);
  addExplainCommand(program);
  addCausesCommand(program);
  addAuditCommand(program);
  addPurgeCommand(program);
  addLoginCommands(program);
  addKeyCommand(program);
  addBazelrcCommand(program);
  addAuditLogCommand(program);
  addBackupCommands(program);
  addMigrateCommand(program);
  addStoreCommand(program);
  addIndexCommand(program);
  addCleanupCommand(program);
  addDoctorCommand(program);

  program.commandsGroup('Client commands, for any Remote Execution API server:');
  addCapabilitiesCommand(program);
  addCasCommand(program);
  addActionCacheCommand(program);
  addExecuteCommand(program);
  addOperationCommand(program);
  addLogstreamCommand(program);
  addBenchCommand(program);

  // Two commands take arguments that commander cannot parse as given: `kiln remote`'s Bazel command line, and
  // `kiln execute`'s `-p NAME VALUE`. Those are rewritten first.
  try {
    await program.parseAsync(joinPropertyPairs(separateBazelCommand(program, argv.slice(2))), { from: 'user' });
  } catch (error) {
    if (!(error instanceof KilnError || (error instanceof Error && 'syscall' in error))) throw error;
    printNotice(`kiln: ${adviseOnError(error)}`);
    process.exitCode = 1;
  }
}
