import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { errorMessage } from '../../../lib/errors.ts';
import type { ActionDirectories } from '../action-directories.ts';
import { runProbe } from '../sandbox/probe.ts';
import type { Sandbox } from '../sandbox/sandbox.ts';

/** An overlay mounts on a file system without extended attributes too, but then cannot replace a directory. */
const PROBE_SCRIPT = 'echo edited >>old/file && cat old/file >out && rm -r old && mkdir old && test ! -e old/file';

/**
 * Runs a command over a layer in the work directory, and returns the reason if that does not work. It needs Linux 5.11,
 * user namespaces, and a file system that can be an upper layer, which NFS and another overlay cannot.
 */
export async function findLayerProblem(sandbox: Sandbox, directories: ActionDirectories): Promise<string | undefined> {
  if (!sandbox.supportsLayers) return 'sharing needs bubblewrap';
  try {
    await using layer = directories.create();
    await using directory = directories.create();
    const file = join(layer.root, 'old', 'file');
    mkdirSync(join(layer.root, 'old'));
    writeFileSync(file, 'original\n');
    await runProbe(sandbox, directory, { script: PROBE_SCRIPT, layers: [layer.root] });
    const seen = [file, join(directory.root, 'out')].map((path) => readFileSync(path, 'utf8'));
    if (seen.join('') !== 'original\noriginal\nedited\n') throw new Error('an edit did not stay in the upper layer');
    return undefined;
  } catch (error) {
    return `overlay mounts do not work in the work directory (${errorMessage(error).split('\n')[0]})`;
  }
}
