import { create } from '@bufbuild/protobuf';
import type { InputDirectory } from '../../cache/trees/input-tree.ts';
import type { InputFile } from '../../cache/trees/listing.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import type { DeclaredOutput } from '../../protocol/command.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import { NodePropertiesSchema } from '../../protocol/proto/reapi.ts';

/* A system root is an input root that holds a whole operating system, and that the command sees at `/`. */

/**
 * Whether an action looks like BuildStream's, which needs its input root at `/` but has no way to say so. BuildStream
 * always sends these two properties and these three mount points. The test uses only what is in the action's digest, so
 * every worker decides alike.
 */
export function isSystemRoot(tree: InputDirectory, platform: readonly PlatformProperty[]): boolean {
  const find = (wanted: string): InputDirectory | undefined =>
    tree.directories.find(({ name }) => name === wanted)?.directory;
  const hasProperty = (wanted: string): boolean => platform.some(([name]) => name === wanted);
  return ['OSFamily', 'ISA'].every(hasProperty) && ['dev', 'tmp'].every(find) && find('proc')?.entries === 0;
}

/**
 * Returns the tree with a writable mode on each file inside an output directory. BuildStream declares the directory of
 * an element's sources as an output, and its commands patch and regenerate them in place.
 */
export async function makeOutputsWritable(
  tree: InputDirectory,
  outputs: readonly Pick<DeclaredOutput, 'segments'>[],
  depth = 0,
): Promise<InputDirectory> {
  const whole = outputs.find(({ segments }) => segments.length <= depth);
  const outputsByName = new Map<string | undefined, Pick<DeclaredOutput, 'segments'>[]>();
  for (const output of outputs) {
    const name = output.segments[depth];
    const group = outputsByName.get(name);
    if (group) group.push(output);
    else outputsByName.set(name, [output]);
  }
  const directories = [];
  for (const { name, directory } of tree.directories) {
    const inside = whole ? [whole] : outputsByName.get(name);
    directories.push({ name, directory: inside ? await makeOutputsWritable(directory, inside, depth + 1) : directory });
  }
  await yieldIfDue();
  return { ...tree, directories, files: whole ? tree.files.map(makeWritable) : tree.files };
}

function makeWritable(file: InputFile): InputFile {
  const properties = file.properties ?? create(NodePropertiesSchema);
  return { ...file, properties: { ...properties, unixMode: properties.unixMode ?? (file.executable ? 0o755 : 0o644) } };
}
