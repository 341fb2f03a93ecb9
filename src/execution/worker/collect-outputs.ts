import { create } from '@bufbuild/protobuf';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { compareUtf8 } from '../../lib/bytes.ts';
import { Code, hasErrno, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import type { Blob } from '../../protocol/blob.ts';
import { type CheckedCommand, type DeclaredOutput, resolveSegments } from '../../protocol/command.ts';
import { toDigestMessage } from '../../protocol/digest.ts';
import {
  type ActionResult,
  OutputDirectorySchema,
  OutputFileSchema,
  OutputSymlinkSchema,
} from '../../protocol/proto/reapi.ts';
import { encodeTree } from '../../protocol/tree.ts';
import type { OutputEntry, OutputReader } from './output-reader.ts';

/**
 * Adds each declared output that exists to `result`. Returns the `Tree` and `Directory` messages that must be uploaded
 * along with `reader.files`, the files that the reader hashed on the way. Throws FAILED_PRECONDITION if an output is of
 * the wrong kind or cannot be represented.
 */
export async function collectOutputs(
  reader: OutputReader,
  command: CheckedCommand,
  result: ActionResult,
): Promise<Blob[]> {
  const messages: Blob[][] = [];
  try {
    for (const output of command.outputs.toSorted((a, b) => compareUtf8(a.path, b.path))) {
      const entry = reader.find(output.segments);
      if (!entry) continue;
      if (entry.stats.isSymbolicLink()) addSymlink(reader, output, entry, result);
      else if (entry.stats.isDirectory()) messages.push(await addDirectory(reader, output, entry, result, command));
      else await addFile(reader, output, entry, result);
      await yieldIfDue();
    }
  } catch (error) {
    if (!hasErrno(error, 'ENAMETOOLONG')) throw error;
    throw new KilnError(Code.FAILED_PRECONDITION, "an output's path is too long for the worker's file system");
  }
  return messages.flat();
}

async function addFile(
  reader: OutputReader,
  output: DeclaredOutput,
  entry: OutputEntry,
  result: ActionResult,
): Promise<void> {
  if (output.kind === 'directory') throw reader.createError(entry, 'is in output_directories, but is not a directory');
  const { digest, isExecutable, nodeProperties } = await reader.readFile(entry);
  result.outputFiles.push(create(OutputFileSchema, { path: output.path, digest, isExecutable, nodeProperties }));
}

/** `wantsDirectories` is true if the command's `output_directory_format` asks for each `Directory` as a blob. */
async function addDirectory(
  reader: OutputReader,
  output: DeclaredOutput,
  entry: OutputEntry,
  result: ActionResult,
  { wantsDirectories }: CheckedCommand,
): Promise<Blob[]> {
  if (output.kind === 'file') throw reader.createError(entry, 'is in output_files, but is a directory');
  const directories = await reader.readTree(entry);
  // The directories come in topological order, so the first is the root.
  const [{ digest: root }] = directories as [Blob];
  const tree = encodeTree(root.fn, directories);
  result.outputDirectories.push(
    create(OutputDirectorySchema, {
      path: output.path,
      treeDigest: toDigestMessage(tree.digest),
      isTopologicallySorted: true,
      rootDirectoryDigest: wantsDirectories ? toDigestMessage(root) : undefined,
    }),
  );
  return wantsDirectories ? [tree, ...directories] : [tree];
}

/**
 * REAPI 2.0 lists symlinks to files and symlinks to directories separately. Later versions add `output_symlinks`, and
 * ask for the two older lists to be filled as well.
 */
function addSymlink(reader: OutputReader, output: DeclaredOutput, entry: OutputEntry, result: ActionResult): void {
  const { target, nodeProperties } = reader.readSymlink(entry);
  const link = create(OutputSymlinkSchema, { path: output.path, target, nodeProperties });
  let toDirectory = output.kind === 'directory';
  // An output from `output_paths` has the kind `any`, so what the link points to decides which older list it goes in.
  if (output.kind === 'any') {
    result.outputSymlinks.push(link);
    const targetSegments = resolveSegments(output.segments.slice(0, -1), target);
    toDirectory = targetSegments !== undefined && tryOrError(() => reader.isDirectory(targetSegments)) === true;
  }
  (toDirectory ? result.outputDirectorySymlinks : result.outputFileSymlinks).push(link);
}
