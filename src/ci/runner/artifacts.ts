import { once } from 'node:events';
import { createWriteStream } from 'node:fs';
import { join, posix } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { extract } from 'tar-stream';
import { passing } from '../../lib/async/streams.ts';
import { MaskedStream } from '../../lib/crypto/masking.ts';
import { formatSize, GiB } from '../../lib/units.ts';
import type { Session } from './session.ts';

export interface Artifact {
  readonly name: string;
  /** On the host. */
  readonly path: string;
  readonly size: number;
}

const MAX_COUNT = 200;
const MAX_BYTES = 2 * GiB;

/**
 * Copies the regular files out of the run's artifacts folder. The workspace packs them itself, so no link that it makes
 * is ever followed on the host.
 */
export async function takeArtifacts(
  { workspace, scratch, masker, signal, say }: Session,
  maxBlobSize: number,
): Promise<Artifact[]> {
  const [archive, found]: [ReturnType<typeof extract>, Artifact[]] = [extract(), []];
  let [room, leftOut] = [MAX_BYTES, 0];
  const unpacking = (async () => {
    for await (const entry of archive) {
      const { name, type, size = 0 } = entry.header;
      const fits = found.length < MAX_COUNT && size <= Math.min(room, maxBlobSize);
      if (type !== 'file' || !fits) {
        if (type !== 'directory') leftOut++;
        entry.resume();
        continue;
      }
      const path = join(scratch, `artifact-${found.length}`);
      const seen = new MaskedStream(masker);
      await pipeline(
        passing(entry as AsyncIterable<Buffer>, (chunk) => void seen.push(chunk)),
        createWriteStream(path),
      );
      const shown = masker.maskText(posix.normalize(name));
      // With stars in it, it would no longer be the file that the run made.
      if (seen.hasMasked) say(`left out the artifact ${shown}, since it holds a secret`);
      else found.push({ name: shown, path, size });
      room -= size;
    }
  })().catch((error) => say(`cannot read all of the artifacts: ${error.message}`));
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
  if (leftOut > 0)
    say(`left out ${leftOut} of the artifacts: up to ${MAX_COUNT} regular files and ${formatSize(MAX_BYTES)} are kept`);
  return found;
}
