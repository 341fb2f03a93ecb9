import { fileURLToPath } from 'node:url';
import { findProgram } from '../../../lib/fs/files.ts';

const HELPER_NAME = 'kiln-credential-helper';

/** Returns how a bazelrc names the credential helper: by its name if it is installed on the PATH, or else by its path. */
export function findHelperProgram(): string {
  // npx and npm's scripts put node_modules/.bin on the PATH only while they run.
  const isInstalled = findProgram(HELPER_NAME)?.includes('node_modules') === false;
  return isInstalled ? HELPER_NAME : fileURLToPath(new URL(`../../../../bin/${HELPER_NAME}.js`, import.meta.url));
}
