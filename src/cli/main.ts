import { Command } from 'commander';
import { KilnError } from '../core/errors.ts';
import { VERSION } from '../core/version.ts';
import { addBench } from './bench.ts';
import { addCleanup } from './cleanup.ts';
import { addIndex } from './index-command.ts';
import { addMigrate } from './migrate.ts';
import { remark } from './output.ts';
import { addServerLint } from './server-lint.ts';
import { addServerStart } from './server-start.ts';
import { addWorker } from './worker.ts';

/** Runs the `kiln` command. A failure that the user can mend is one line; only a bug gets a stack trace. */
export async function main(argv: readonly string[]): Promise<void> {
  // A reader that has seen enough, such as `head`, is no reason to stop a server.
  process.stdout.on('error', () => {});
  const program = new Command('kiln')
    .description('A remote cache and remote execution for Bazel and other Remote Execution API clients')
    .version(VERSION)
    .configureOutput({ outputError: (text, write) => write(text.replace(/^error:/, 'kiln:')) });
  const server = program.command('server').description('run a server, or check its config');
  for (const add of [addServerStart, addServerLint]) add(server);
  for (const add of [addWorker, addMigrate, addIndex, addCleanup, addBench]) add(program);
  try {
    await program.parseAsync(argv);
  } catch (error) {
    if (!(error instanceof KilnError || (error instanceof Error && 'syscall' in error))) throw error;
    remark(`kiln: ${error.message}`);
    process.exitCode = 1;
  }
}
