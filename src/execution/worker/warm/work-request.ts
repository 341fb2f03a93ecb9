import { readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { create } from '@bufbuild/protobuf';
import type { InputFile } from '../../../cache/trees/listing.ts';
import { invalidArgument, quote } from '../../../lib/errors.ts';
import { formatSize } from '../../../lib/units.ts';
import { resolveSegments } from '../../../protocol/command.ts';
import { type WorkRequest, WorkRequestSchema } from '../../../protocol/proto/bazel-workers.ts';
import type { Loan } from '../loan.ts';

export interface RequestParts {
  /** The arguments that name flag files. */
  readonly flagFiles: readonly string[];
  readonly workingDirectory: readonly string[];
  /** By their paths from the root. */
  readonly files: ReadonlyMap<string, InputFile>;
  readonly loan: Loan;
  readonly maxSize: number;
}

const FIELD = 'command.arguments';
/** Flag files may name others, and themselves. */
const MAX_FLAG_FILES = 1000;

/** As in Bazel, `@FILE` gives way to the file's lines, while `--flagfile=FILE`, `@@…` and `@repo//label` stay as they are. */
export function workRequestOf({ flagFiles, workingDirectory, files, loan, maxSize }: RequestParts): WorkRequest {
  const words: string[] = [];
  let [count, size] = [0, 0];
  const expand = (word: string): void => {
    if (!word.startsWith('@') || word.startsWith('@@') || word.includes('//')) return void words.push(word);
    const file = files.get(resolveSegments(workingDirectory, word.slice(1))?.join('/') ?? '');
    if (!file) throw invalidArgument(FIELD, `the flag file ${quote(word.slice(1))} is not an input file`);
    size += file.digest.size;
    if (++count > MAX_FLAG_FILES) throw invalidArgument(FIELD, `they lead to over ${MAX_FLAG_FILES} flag files`);
    if (size > maxSize)
      throw invalidArgument(FIELD, `the flag files are over ${formatSize(maxSize)} (the limit message-size)`);
    const lines = readFileSync(loan.pathOf(file), 'utf8').split(/\r?\n/);
    if (lines.at(-1) === '') lines.pop();
    for (const line of lines) expand(line);
  };
  for (const word of flagFiles) expand(word);

  const base = `/${workingDirectory.join('/')}`;
  const inputs = [...files].map(([path, { digest }]) => ({
    path: base === '/' ? path : posix.relative(base, `/${path}`),
    // Bazel sends the hash's hexadecimal digits.
    digest: Buffer.from(digest.hash),
  }));
  return create(WorkRequestSchema, { arguments: words, inputs });
}
