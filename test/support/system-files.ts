import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';

/** Returns the contents of some of this machine's programs and of their libraries, by absolute path. */
export function readSystemFiles(...programs) {
  const libraries = execFileSync('ldd', programs, { encoding: 'utf8' }).match(/\/\S+(?= \(0x)/g);
  return Object.fromEntries([...programs, ...libraries].map((path) => [path, readFileSync(path)]));
}
