import { readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { create } from '@bufbuild/protobuf';
import type { InputFile } from '../../../cache/trees/listing.ts';
import { invalidArgument, quote } from '../../../lib/errors.ts';
import { formatSize } from '../../../lib/units.ts';
import { resolveSegments } from '../../../protocol/command.ts';
import { type WorkRequest, WorkRequestSchema } from '../../../protocol/proto/bazel-workers.ts';
import type { InputLease } from '../inputs/input-lease.ts';

export interface WorkRequestOptions {
  /** The arguments that name flag files. */
  readonly flagFiles: readonly string[];
  /** The segments of the working directory's path from the input root. */
  readonly workingDirectory: readonly string[];
  /** The action's input files, by path from the input root. */
  readonly files: ReadonlyMap<string, InputFile>;
  /** The action's hold on its files in the input cache, from which the flag files are read. */
  readonly inputLease: InputLease;
  /** The maximum total size of the flag files. */
  readonly maxSize: number;
}

const FIELD = 'command.arguments';
/** Flag files can include other flag files, or themselves, so the number of expansions must be bounded. */
const MAX_FLAG_FILES = 1000;

/**
 * Builds a persistent worker's request. As in Bazel, `@FILE` is replaced by the file's lines, recursively, while
 * `--flagfile=FILE`, `@@…` and `@repo//label` are passed unchanged.
 */
export function createWorkRequest(options: WorkRequestOptions): WorkRequest {
  const { flagFiles, workingDirectory, files, inputLease, maxSize } = options;
  const args: string[] = [];
  let count = 0;
  let size = 0;
  const expand = (arg: string): void => {
    if (!arg.startsWith('@') || arg.startsWith('@@') || arg.includes('//')) {
      args.push(arg);
      return;
    }
    const file = files.get(resolveSegments(workingDirectory, arg.slice(1))?.join('/') ?? '');
    if (!file) throw invalidArgument(FIELD, `the flag file ${quote(arg.slice(1))} is not an input file`);
    size += file.digest.size;
    if (++count > MAX_FLAG_FILES) {
      throw invalidArgument(
        FIELD,
        `they expand to over ${MAX_FLAG_FILES} flag files, a fixed limit; check for a file that includes itself`,
      );
    }
    if (size > maxSize) {
      throw invalidArgument(
        FIELD,
        `the flag files total more than the limit of ${formatSize(maxSize)} ` +
          "(raise it with the worker's --limit message-size=SIZE)",
      );
    }
    const lines = readFileSync(inputLease.getPath(file), 'utf8').split(/\r?\n/);
    if (lines.at(-1) === '') lines.pop();
    for (const line of lines) expand(line);
  };
  for (const arg of flagFiles) expand(arg);

  const base = `/${workingDirectory.join('/')}`;
  const inputs = [...files].map(([path, { digest }]) => ({
    path: base === '/' ? path : posix.relative(base, `/${path}`),
    // Like Bazel, send the hash as hexadecimal text rather than as raw bytes.
    digest: Buffer.from(digest.hash),
  }));
  return create(WorkRequestSchema, { arguments: args, inputs });
}
