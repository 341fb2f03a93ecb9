import { chmodSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempDir } from './scope.ts';

/** Holds unsandboxed actions at `command` until the test opens it, or ends. */
export function gate() {
  const folder = tempDir();
  chmodSync(folder, 0o777);
  const [log, opened] = [join(folder, 'arrivals'), join(folder, 'open')];
  return {
    command: `echo >>${log}; while [ -d ${folder} ] && [ ! -e ${opened} ]; do sleep 0.02; done`,
    arrivals: () => (existsSync(log) ? readFileSync(log).length : 0),
    open: () => writeFileSync(opened, ''),
  };
}
