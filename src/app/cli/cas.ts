import type { Command } from 'commander';
import { createClientCommand } from './connection-options.ts';
import { formatExamples } from './options.ts';

const load = (): Promise<typeof import('./client/cas.ts')> => import('./client/cas.ts');

export function addCasCommand(program: Command): void {
  const cas = createClientCommand(program, 'cas', 'upload and download files and directories').addHelpText(
    'afterAll',
    formatExamples(
      'kiln cas upload-file a.txt b.txt',
      'kiln cas download-file HASH/SIZE a.txt',
      'kiln cas upload-dir src --verify',
      'kiln cas download-dir HASH/SIZE src-copy',
    ),
  );
  const [readBack, readAgain] = ['reads it all back from the server', 'hashes the files again once they are on disk'];
  cas
    .command('upload-file')
    .description('upload files, and print their digests')
    .argument('<paths...>')
    .option('--verify', readBack)
    .action(async (paths, _, command) => (await load()).uploadFilesToCas(paths, command.optsWithGlobals()));
  cas
    .command('upload-dir')
    .description("upload a directory, and print its root's digest")
    .argument('<directory>')
    .option('--verify', readBack)
    .action(async (path, _, command) => (await load()).uploadDirectoryToCas(path, command.optsWithGlobals()));
  cas
    .command('download-file')
    .description('download blobs to files')
    .argument('<digest-and-path...>', 'a digest and a path, any number of times')
    .option('--verify', readAgain)
    .action(async (pairs, _, command) => (await load()).downloadFilesFromCas(pairs, command.optsWithGlobals()));
  cas
    .command('download-dir')
    .description('download a directory')
    .argument('<digest>', "its root's")
    .argument('<directory>')
    .option('--verify', readAgain)
    .action(async (digest, path, _, command) =>
      (await load()).downloadDirectoryFromCas(digest, path, command.optsWithGlobals()),
    );
  cas
    .command('upload-dummy')
    .description('upload an action that does nothing, and print its digest')
    .action(async (_, command) => (await load()).uploadDummyAction(command.optsWithGlobals()));
}
