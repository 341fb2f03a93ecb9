import type { Command } from 'commander';
import { createClientCommand } from './connection-options.ts';
import { formatExamples } from './options.ts';

const load = (): Promise<typeof import('./client/cas.ts')> => import('./client/cas.ts');

export function addCasCommand(program: Command): void {
  const cas = createClientCommand(program, 'cas', 'upload and download files and directories in the CAS').addHelpText(
    'afterAll',
    formatExamples(
      'kiln cas upload-file a.txt b.txt',
      'kiln cas download-file HASH/SIZE a.txt',
      'kiln cas upload-dir src --verify',
      'kiln cas download-dir HASH/SIZE src-copy',
    ),
  );
  const verifyUploadHelp = 'after uploading, read every blob back and check its digest';
  const verifyDownloadHelp = 'after downloading, hash the files on disk and check their digests';
  cas
    .command('upload-file')
    .description('upload files and print their digests')
    .argument('<paths...>', 'the files to upload')
    .option('--verify', verifyUploadHelp)
    .action(async (paths, _, command) => (await load()).uploadFilesToCas(paths, command.optsWithGlobals()));
  cas
    .command('upload-dir')
    .description('upload a directory tree and print its root digest')
    .argument('<directory>', 'the directory to upload')
    .option('--verify', verifyUploadHelp)
    .action(async (path, _, command) => (await load()).uploadDirectoryToCas(path, command.optsWithGlobals()));
  cas
    .command('download-file')
    .description('download blobs to files')
    .argument('<digest-and-path...>', 'one or more pairs of a digest (HASH/SIZE) and the path to write it to')
    .option('--verify', verifyDownloadHelp)
    .action(async (pairs, _, command) => (await load()).downloadFilesFromCas(pairs, command.optsWithGlobals()));
  cas
    .command('download-dir')
    .description('download a directory tree')
    .argument('<digest>', "the root directory's digest, as HASH/SIZE")
    .argument('<directory>', 'the directory to write the tree to')
    .option('--verify', verifyDownloadHelp)
    .action(async (digest, path, _, command) =>
      (await load()).downloadDirectoryFromCas(digest, path, command.optsWithGlobals()),
    );
  cas
    .command('upload-dummy')
    .description('upload a no-op action and print its digest')
    .action(async (_, command) => (await load()).uploadDummyAction(command.optsWithGlobals()));
}
