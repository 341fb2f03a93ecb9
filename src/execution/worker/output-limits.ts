import type { LocalFile } from '../../cache/trees/transfers.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { formatSize } from '../../lib/units.ts';
import type { DeclaredOutput } from '../../protocol/command.ts';
import { uniqueDigests } from '../../protocol/digest.ts';
import type { OutputReader } from './output-reader.ts';

/** The bytes of outputs that one action may upload. They keep it from pushing other builds' blobs out of the cache. */
export interface OutputLimits {
  readonly outputSize: number;
  readonly failedOutputSize: number;
}

/** The share of a store that the outputs of an action may take. The first is also the largest blob that it accepts. */
const STORE_SHARE = { outputSize: 1 / 2, failedOutputSize: 1 / 16 };
const MAX_NAMED_OUTPUTS = 5;

/** Lowers the limits to what suits a store of `storeSize` bytes. */
export function fitOutputLimits(limits: OutputLimits, storeSize: number): OutputLimits {
  const fit = (key: keyof OutputLimits): number => Math.min(limits[key], Math.floor(storeSize * STORE_SHARE[key]));
  return { outputSize: fit('outputSize'), failedOutputSize: fit('failedOutputSize') };
}

/** Throws FAILED_PRECONDITION if the distinct contents of `files` add up to more than `maxSize`. */
export function checkOutputSize(files: readonly LocalFile[], maxSize: number): void {
  const total = uniqueDigests(files.map(({ digest }) => digest)).reduce((sum, { size }) => sum + size, 0);
  if (total <= maxSize) return;
  throw new KilnError(
    Code.FAILED_PRECONDITION,
    `the action's outputs add up to ${formatSize(total)}, over the limit of ${formatSize(maxSize)} ` +
      `(${adviseRaising('output-size')})`,
  );
}

/**
 * Chooses the outputs to keep of an action that failed: the smallest, such as a test's report, up to `maxSize` in all.
 * A directory is kept whole or not at all. If any output is left out, `note` says so.
 */
export async function chooseFailedOutputs(
  reader: OutputReader,
  outputs: readonly DeclaredOutput[],
  maxSize: number,
): Promise<{ outputs: readonly DeclaredOutput[]; note?: string }> {
  const measured: { output: DeclaredOutput; size: number }[] = [];
  for (const output of outputs) measured.push({ output, size: await reader.measure(output.segments, maxSize) });
  const kept: DeclaredOutput[] = [];
  const omitted: string[] = [];
  let total = 0;
  for (const { output, size } of measured.sort((a, b) => a.size - b.size)) {
    total += size;
    if (total <= maxSize) kept.push(output);
    else omitted.push(output.path);
  }
  if (omitted.length === 0) return { outputs };
  const names = omitted.slice(0, MAX_NAMED_OUTPUTS).map((path) => quote(path));
  const more = omitted.length > names.length ? ` and ${omitted.length - names.length} more` : '';
  const note =
    `\nkiln: left out ${names.join(', ')}${more}, because an action that fails keeps only ${formatSize(maxSize)} ` +
    `of outputs (${adviseRaising('failed-output-size')})\n`;
  return { outputs: kept, note };
}

function adviseRaising(limit: string): string {
  return `raise the worker's --limit ${limit}=SIZE, or for a built-in worker the server's --max-size`;
}
