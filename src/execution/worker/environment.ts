import type { CheckedCommand } from '../../protocol/command.ts';

/** The search path of a command that has none. Without it, each shell and C library would supply a different one. */
const DEFAULT_PATH = '/usr/local/bin:/usr/bin:/bin:/usr/local/sbin:/usr/sbin:/sbin';

/** Returns the environment that a command starts with: its own, over its image's, and a PATH if neither has one. */
export function completeEnvironment(
  { environment }: CheckedCommand,
  imageVariables: Readonly<Record<string, string>> = {},
): Map<string, string> {
  const complete = new Map([...Object.entries(imageVariables), ...environment]);
  return complete.has('PATH') ? complete : complete.set('PATH', DEFAULT_PATH);
}
