import { Code, KilnError } from '../../lib/errors.ts';
import { formatSize, MiB } from '../../lib/units.ts';
import { type RunContext, runSetupScript } from './run-context.ts';
import type { ShellCommand } from './workspace.ts';

const MAX_OUTPUT_SIZE = 128 * MiB;

/** Like `runSetupScript`, but returns all of the script's stdout. Throws FAILED_PRECONDITION if there is too much. */
export async function readScriptOutput(
  { workspace, signal }: Pick<RunContext, 'workspace' | 'signal'>,
  description: string,
  command: Omit<ShellCommand, 'onOutput' | 'signal'>,
): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  const exec = ({ onOutput, ...rest }: ShellCommand): Promise<number> =>
    workspace.exec({
      ...rest,
      onOutput(stream, data) {
        if (stream !== 'stdout') return onOutput(stream, data);
        size += data.length;
        return size <= MAX_OUTPUT_SIZE && chunks.push(data);
      },
    });
  await runSetupScript({ workspace: { exec }, signal }, description, command);
  if (size <= MAX_OUTPUT_SIZE) return Buffer.concat(chunks);
  const problem = `the list exceeds the fixed limit of ${formatSize(MAX_OUTPUT_SIZE)}`;
  throw new KilnError(Code.FAILED_PRECONDITION, `cannot ${description}: ${problem}`);
}
