import { once } from 'node:events';
import { extract, type Header } from 'tar-stream';
import type { RunContext } from './run-context.ts';
import type { ShellCommand } from './workspace.ts';

/**
 * Runs a script that prints a tar archive, and passes each entry to `onEntry`, which must read all of it or none. `tar`
 * runs inside the run's workspace, so the host never follows a symlink that the run made. Returns the error, if the
 * archive is damaged or `onEntry` throws.
 */
export async function readWorkspaceArchive(
  { workspace, signal }: Pick<RunContext, 'workspace' | 'signal'>,
  command: Omit<ShellCommand, 'onOutput' | 'signal'>,
  onEntry: (header: Header, contents: AsyncIterable<Buffer>) => Promise<void>,
): Promise<Error | undefined> {
  const archive = extract();
  const unpacking = (async () => {
    for await (const entry of archive) {
      await onEntry(entry.header, entry as AsyncIterable<Buffer>);
      entry.resume();
    }
    return undefined;
  })().catch((error: Error) => error);
  await workspace
    .exec({
      ...command,
      onOutput: (stream, data) => {
        if (stream !== 'stdout' || archive.destroyed || archive.write(data)) return undefined;
        // Apply back-pressure until the extractor drains or gives up.
        return Promise.race([once(archive, 'drain'), unpacking]);
      },
      signal,
    })
    .finally(() => archive.end(null));
  return unpacking;
}
