import { once } from 'node:events';
import { createWriteStream } from 'node:fs';
import { join, posix } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { extract } from 'tar-stream';
import { tapChunks } from '../../lib/async/streams.ts';
import { MaskedStream } from '../../lib/crypto/masking.ts';
import { formatSize, GiB } from '../../lib/units.ts';
import type { RunContext } from './run-context.ts';

export interface RunArtifact {
  readonly name: string;
  /** On the host. */
  readonly path: string;
  readonly size: number;
}

const MAX_ARTIFACT_COUNT = 200;
const MAX_TOTAL_BYTES = 2 * GiB;

/**
 * Copies the regular files out of the run's artifacts folder. The workspace packs them itself, so no link that it makes
 * is ever followed on the host.
 */
export async function collectArtifacts(
  { workspace, scratch, masker, signal, printLine }: RunContext,
  maxBlobSize: number,
): Promise<RunArtifact[]> {
  const [archive, artifacts]: [ReturnType<typeof extract>, RunArtifact[]] = [extract(), []];
  let [remainingBytes, skipped] = [MAX_TOTAL_BYTES, 0];
  const unpacking = (async () => {
    for await (const entry of archive) {
      const { name, type, size = 0 } = entry.header;
      const fits = artifacts.length < MAX_ARTIFACT_COUNT && size <= Math.min(remainingBytes, maxBlobSize);
      if (type !== 'file' || !fits) {
        if (type !== 'directory') skipped++;
        entry.resume();
        continue;
      }
      const path = join(scratch, `artifact-${artifacts.length}`);
      const secretScanner = new MaskedStream(masker);
      await pipeline(
        tapChunks(entry as AsyncIterable<Buffer>, (chunk) => void secretScanner.push(chunk)),
        createWriteStream(path),
      );
      const maskedName = masker.maskText(posix.normalize(name));
      // With stars in it, it would no longer be the file that the run made.
      if (secretScanner.hasMasked) printLine(`left out the artifact ${maskedName}, since it holds a secret`);
      else artifacts.push({ name: maskedName, path, size });
      remainingBytes -= size;
    }
  })().catch((error) => printLine(`cannot read all of the artifacts: ${error.message}`));
  await workspace
    .exec({
      script: 'cd ~/artifacts 2>/dev/null || exit 0; [ -z "$(ls -A)" ] || tar -cf - .',
      onOutput: (stream, data) =>
        stream === 'stdout' &&
        !archive.destroyed &&
        !archive.write(data) &&
        Promise.race([once(archive, 'drain'), unpacking]),
      signal,
    })
    .finally(() => archive.end(null));
  await unpacking;
  if (skipped > 0)
    printLine(
      `left out ${skipped} of the artifacts: up to ${MAX_ARTIFACT_COUNT} regular files and ${formatSize(MAX_TOTAL_BYTES)} are kept`,
    );
  return artifacts;
}
