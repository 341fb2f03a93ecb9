import type { Command } from 'commander';
import { parseSize } from '../../lib/units.ts';
import { createClientCommand } from './connection-options.ts';
import { flagParser, formatExamples } from './options.ts';

const load = (): Promise<typeof import('./client/logstream.ts')> => import('./client/logstream.ts');

export function addLogstreamCommand(program: Command): void {
  const logstream = createClientCommand(program, 'logstream', 'make, write and follow live logs').addHelpText(
    'afterAll',
    formatExamples(
      'kiln logstream create nightly',
      'make 2>&1 | kiln logstream write WRITE-NAME',
      'kiln logstream read NAME',
    ),
  );
  logstream
    .command('create')
    .description('make a stream, and print its name and its secret name for writing')
    .argument('<parent>', 'what it is the log of')
    .action(async (parent, _, command) => (await load()).createAndShowLogStream(parent, command.optsWithGlobals()));
  logstream
    .command('read')
    .description('print a stream as it is written, until it is finished')
    .argument('<name>')
    .option('--offset <bytes>', 'where to start', flagParser(parseSize), 0)
    .action(async (name, _, command) => (await load()).printLogStream(name, command.optsWithGlobals()));
  logstream
    .command('write')
    .description('copy stdin to a stream, and finish it')
    .argument('<write-name>')
    .option('--wait-for-reader', 'begins only once someone is reading')
    .action(async (name, _, command) => (await load()).writeStdinToLogStream(name, command.optsWithGlobals()));
}
