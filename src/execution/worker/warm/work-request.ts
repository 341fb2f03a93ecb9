import { readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { create } from '@bufbuild/protobuf';
import type { InputFile } from '../../../cache/trees/listing.ts';
import { invalidArgument, quote } from '../../../lib/errors.ts';
import { formatSize } from '../../../lib/units.ts';
import { resolveSegments } from '../../../protocol/command.ts';
import { type WorkRequest, WorkRequestSchema } from '../../../protocol/proto/bazel-workers.ts';
import type { InputLease } from '../input-lease.ts';

export interface WorkRequestOptions {
  /** The arguments that name flag files. */
  readonly flagFiles: readonly string[];
  readonly workingDirectory: readonly string[];
  /** By their paths from the root. */
  readonly files: ReadonlyMap<string, InputFile>;
  readonly inputLease: InputLease;
  readonly maxSize: number;
}

const FIELD = 'command.arguments';
/** Flag files may name others, and themselves. */
const MAX_FLAG_FILES = 1000;

/** As in Bazel, `@FILE` gives way to the file's lines, while `--flagfile=FILE`, `@@…` and `@repo//label` stay as they are. */
export function createWorkRequest({
  flagFiles,
  workingDirectory,
  files,
  inputLease,
  maxSize,
}: WorkRequestOptions): WorkRequest {
  const args: string[] = [];
  let [count, size] = [0, 0];
  const expand = (arg: string): void => {
    if (!arg.startsWith('@') || arg.startsWith('@@') || arg.includes('//')) return void args.push(arg);
    const file = files.get(resolveSegments(workingDirectory, arg.slice(1))?.join('/') ?? '');
    if (!file) throw invalidArgument(FIELD, `the flag file ${quote(arg.slice(1))} is not an input file`);
    size += file.digest.size;
    if (++count > MAX_FLAG_FILES) throw invalidArgument(FIELD, `they lead to over ${MAX_FLAG_FILES} flag files`);
    if (size > maxSize)
      throw invalidArgument(FIELD, `the flag files are over ${formatSize(maxSize)} (the limit message-size)`);
    const lines = readFileSync(inputLease.getPath(file), 'utf8').split(/\r?\n/);
    if (lines.at(-1) === '') lines.pop();
    for (const line of lines) expand(line);
  };
  for (const arg of flagFiles) expand(arg);

  const base = `/${workingDirectory.join('/')}`;
  const inputs = [...files].map(([path, { digest }]) => ({
    path: base === '/' ? path : posix.relative(base, `/${path}`),
    // Bazel sends the hash's hexadecimal digits.
    digest: Buffer.from(digest.hash),
  }));
  return create(WorkRequestSchema, { arguments: args, inputs });
}
