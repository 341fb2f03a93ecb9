import { createWriteStream } from 'node:fs';
import { join, posix } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { tapChunks } from '../../lib/async/streams.ts';
import { type SecretFinding, SecretScanner, UNSEARCHABLE_REASONS } from '../../lib/crypto/secret-scanner.ts';
import { formatSize, GiB } from '../../lib/units.ts';
import { readWorkspaceArchive } from './read-archive.ts';
import type { RunContext } from './run-context.ts';

/** A file that a CI run left in its artifacts directory. */
export interface RunArtifact {
  readonly name: string;
  /** The path of the copy on the host. */
  readonly path: string;
  readonly size: number;
}

const MAX_ARTIFACT_COUNT = 200;
const MAX_TOTAL_BYTES = 2 * GiB;

/**
 * Copies the regular files in the run's artifacts directory to its scratch directory on the host. Files that are over
 * the limits or contain a secret are skipped, with a line in the run's log.
 */
export async function collectArtifacts(
  { workspace, scratch, masker, signal, printLine }: RunContext,
  maxBlobSize: number,
): Promise<RunArtifact[]> {
  const artifacts: RunArtifact[] = [];
  let remainingBytes = MAX_TOTAL_BYTES;
  let skipped = 0;
  const script = 'cd ~/artifacts 2>/dev/null || exit 0; [ -z "$(ls -A)" ] || tar -cf - .';
  const error = await readWorkspaceArchive(
    { workspace, signal },
    { script },
    async ({ name, type, size = 0 }, contents) => {
      const fits = artifacts.length < MAX_ARTIFACT_COUNT && size <= Math.min(remainingBytes, maxBlobSize);
      if (type !== 'file' || !fits) {
        if (type !== 'directory') skipped++;
        return;
      }
      const path = join(scratch, `artifact-${artifacts.length}`);
      const finding = await saveAndScan(contents, path, { masker, signal });
      const maskedName = masker.maskText(posix.normalize(name));
      // Masking the secret would corrupt the file, so the whole file is skipped.
      if (finding) printLine(`skipped the artifact ${maskedName}, because it ${describeFinding(finding)}`);
      else artifacts.push({ name: maskedName, path, size });
      remainingBytes -= size;
    },
  );
  if (error) printLine(`cannot read all of the artifacts: ${error.message}`);
  if (skipped > 0) {
    const limits = `${MAX_ARTIFACT_COUNT} files and ${formatSize(MAX_TOTAL_BYTES)}`;
    printLine(
      `skipped ${skipped} of the artifacts: only regular files are kept, up to a fixed limit of ${limits}, ` +
        `and each must fit in a blob (see the server's --max-size)`,
    );
  }
  return artifacts;
}

async function saveAndScan(
  chunks: AsyncIterable<Buffer>,
  path: string,
  { masker, signal }: Pick<RunContext, 'masker' | 'signal'>,
): Promise<SecretFinding | undefined> {
  // A run with no secrets keeps every file, even one that could not be searched.
  using scanner = masker.secrets.length > 0 ? new SecretScanner(masker, { signal }) : undefined;
  let finding: SecretFinding | undefined;
  const scan = async (chunk: Uint8Array): Promise<void> => {
    finding = await scanner?.push(chunk);
  };
  await pipeline(tapChunks(chunks, scan), createWriteStream(path));
  return finding;
}

function describeFinding(finding: SecretFinding): string {
  if (finding === 'secret') return 'contains a secret';
  return `${UNSEARCHABLE_REASONS[finding]}, so it cannot be checked for secrets`;
}
