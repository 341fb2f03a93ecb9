import type { Command } from 'commander';
import { parseSize } from '../../lib/units.ts';
import { createClientCommand } from './connection-options.ts';
import { flagParser, formatExamples } from './options.ts';

/** Imports the implementation only when a subcommand runs, so that other commands do not load it. */
const load = (): Promise<typeof import('./client/logstream.ts')> => import('./client/logstream.ts');

export function addLogstreamCommand(program: Command): void {
  const logstream = createClientCommand(program, 'logstream', 'create, write and follow log streams').addHelpText(
    'afterAll',
    formatExamples(
      'kiln logstream create nightly',
      'make 2>&1 | kiln logstream write WRITE-NAME',
      'kiln logstream read NAME',
    ),
  );
  logstream
    .command('create')
    .description('create a stream, and print its name for reading and its secret name for writing')
    .argument('<parent>', 'the name of the resource that the log belongs to')
    .action(async (parent, _, command) => (await load()).createAndShowLogStream(parent, command.optsWithGlobals()));
  logstream
    .command('read')
    .description('print a stream as it is written, until it is finished')
    .argument('<name>', "the stream's name for reading")
    .option('--offset <bytes>', 'the byte offset to start reading at', flagParser(parseSize), 0)
    .action(async (name, _, command) => (await load()).printLogStream(name, command.optsWithGlobals()));
  logstream
    .command('write')
    .description('copy stdin to a stream, and then finish the stream')
    .argument('<write-name>', "the stream's name for writing")
    .option('--wait-for-reader', 'wait until the stream has a reader before writing')
    .action(async (name, _, command) => (await load()).writeStdinToLogStream(name, command.optsWithGlobals()));
}
