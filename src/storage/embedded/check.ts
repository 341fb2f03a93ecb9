import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { rename } from 'node:fs/promises';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { Code, KilnError } from '../../core/errors.ts';
import { claimFolder } from '../../db/folder.ts';
import type { CheckNotice } from './check-process.ts';
import type { CheckCounts, CheckOptions } from './checker.ts';
import { FORMAT, INDEX_FILE } from './format.ts';

const PROGRAM = fileURLToPath(new URL('check-process.js', import.meta.url));
const CRASHES = ['SIGBUS', 'SIGSEGV', 'SIGABRT', 'SIGFPE'];

/** Checks the store in a folder, which no server may be using. A repair sets aside an index that cannot be read. */
export async function checkStore(path: string, options: CheckOptions): Promise<CheckCounts> {
  const index = join(path, INDEX_FILE);
  if (!existsSync(index)) throw new KilnError(Code.NOT_FOUND, `${path} is not a store: it has no ${INDEX_FILE}`);
  using _claim = await claimFolder(path, FORMAT);
  const outcome = await runChecker(path, options);
  if (typeof outcome !== 'string') return outcome;
  const mend = options.repair
    ? `it is now ${INDEX_FILE}.damaged, and the cache is empty`
    : 'a repair empties the cache';
  if (options.repair) await rename(index, `${index}.damaged`);
  options.onProblem(`the index cannot be read (${outcome}); ${mend}`);
  return { values: 0, bytes: 0, problems: 1 };
}

/** Resolves to the counts, or to why the index is beyond reading. */
async function runChecker(path: string, { repair, onProblem }: CheckOptions): Promise<CheckCounts | string> {
  const args = [PROGRAM, path, repair ? 'repair' : 'check'];
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const ended = once(child, 'close');
  let last: CheckNotice | undefined;
  for await (const line of createInterface(child.stdout)) {
    last = JSON.parse(line) as CheckNotice;
    if ('problem' in last) onProblem(last.problem);
  }
  const [code, signal] = await ended;
  if (last && 'counts' in last) return last.counts;
  const failure = last && 'failed' in last ? last : undefined;
  if (failure?.isIndex) return failure.failed;
  if (!failure && CRASHES.includes(signal)) return `reading it ends in ${signal}`;
  throw new KilnError(
    Code.UNAVAILABLE,
    `cannot check ${path}: ${failure?.failed ?? `it ended with ${signal ?? code}`}`,
  );
}
