import { Code, KilnError } from '../../lib/errors.ts';
import type { ConfigFile } from '../config/config-file.ts';
import { findConfigFile } from '../config/paths.ts';
import { printNotice } from './output.ts';

/**
 * Reads the config file that a command was given, and prints its problems to stderr. Throws if there is an error or a
 * warning. A warning, such as an unset variable, passes `kiln server lint` but must be fixed before the config is used.
 */
export async function loadConfigArgument(given: string): Promise<ConfigFile> {
  const { readConfigFile } = await import('../config/config-file.ts');
  const { formatProblem } = await import('../../lib/yaml/problems.ts');
  const path = findConfigFile(given);
  const { file, problems } = readConfigFile(path);
  for (const problem of problems) {
    printNotice(formatProblem(path, problem.severity === 'warning' ? { ...problem, severity: 'error' } : problem));
  }
  if (file && problems.every(({ severity }) => severity === 'notice')) return file;
  throw new KilnError(Code.INVALID_ARGUMENT, `${path} cannot be used; fix the errors above`);
}
