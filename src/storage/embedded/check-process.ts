import { join } from 'node:path';
import { messageOf } from '../../core/errors.ts';
import { type CheckCounts, Checker } from './checker.ts';
import { INDEX_FILE } from './format.ts';
import { Tables } from './tables.ts';
import { ValueFiles } from './value-files.ts';

/* The program that checks a store. It is a process of its own, since LMDB meets a damaged file with a crash. */

export type CheckNotice =
  | { readonly problem: string }
  | { readonly counts: CheckCounts }
  | { readonly failed: string; readonly isIndex: boolean };

const [folder = '', mode] = process.argv.slice(2);
const tell = (notice: CheckNotice): void => void process.stdout.write(`${JSON.stringify(notice)}\n`);

/** LMDB's own codes for a page that is lost or corrupt, and for a file that is not its own. */
function isCorruption(error: unknown): boolean {
  return /MDB_(PAGE_NOTFOUND|CORRUPTED|INVALID)/.test(messageOf(error));
}

try {
  const tables = new Tables(join(folder, INDEX_FILE));
  const options = { repair: mode === 'repair', onProblem: (problem: string) => tell({ problem }) };
  const counts = await new Checker(tables, await ValueFiles.open(join(folder, 'files')), options).run();
  await tables.close();
  tell({ counts });
} catch (error) {
  tell({ failed: messageOf(error), isIndex: isCorruption(error) });
}
