import { invalidArgument, quote } from '../lib/errors.ts';
import { type Command, Command_OutputDirectoryFormat } from './proto/reapi.ts';
import { MAX_MESSAGE_PARTS } from './wire/message-parts.ts';

export const NODE_PROPERTIES = ['mtime', 'unix_mode'] as const;
export type NodePropertyName = (typeof NODE_PROPERTIES)[number];

export interface DeclaredOutput {
  /** As the client wrote it, relative to the working directory. Results repeat it. */
  readonly path: string;
  /** From the input root, with no `.` or `..` left. */
  readonly segments: readonly string[];
  /** `any` comes from `output_paths`; the others from the two fields of version 2.0. */
  readonly kind: 'any' | 'file' | 'directory';
}

/** A `Command` that is safe to run: nothing in it leaves the input root or breaks a system call. */
export interface CheckedCommand {
  readonly arguments: readonly [string, ...string[]];
  readonly environment: ReadonlyMap<string, string>;
  /** From the input root. */
  readonly workingDirectory: readonly string[];
  readonly outputs: readonly DeclaredOutput[];
  readonly nodeProperties: ReadonlySet<NodePropertyName>;
  /** Whether output directories are also wanted as separately stored `Directory` messages. */
  readonly wantsDirectories: boolean;
}

/** Linux opens no longer path. */
const MAX_PATH_LENGTH = 4096;

/** Order is not enforced: real clients send unsorted lists, and the only harm is to their own hit rate. */
export function checkCommand(command: Command): CheckedCommand {
  const [program, ...rest] = command.arguments;
  if (!program) throw invalidArgument('command.arguments', 'the first must name a program');
  for (const argument of command.arguments) assertNoNul(argument, 'command.arguments');
  const workingDirectory = resolveInInputRoot([], command.workingDirectory, 'command.working_directory');
  // Each output repeats the working directory, so a small message can stand for a great many names.
  let segmentCount = 0;
  const declareOutputs = (paths: string[], kind: DeclaredOutput['kind'], field: string): DeclaredOutput[] =>
    [...new Set(paths)].map((path) => {
      const segments = resolveInInputRoot(workingDirectory, path, field);
      segmentCount += segments.length;
      if (segmentCount <= MAX_MESSAGE_PARTS) return { path, kind, segments };
      throw invalidArgument(field, `from the input root, they have over ${MAX_MESSAGE_PARTS} parts`);
    });
  return {
    arguments: [program, ...rest],
    environment: new Map(command.environmentVariables.map(checkVariable)),
    workingDirectory,
    outputs:
      command.outputPaths.length > 0
        ? declareOutputs(command.outputPaths, 'any', 'command.output_paths')
        : [
            ...declareOutputs(command.outputFiles, 'file', 'command.output_files'),
            ...declareOutputs(command.outputDirectories, 'directory', 'command.output_directories'),
          ],
    nodeProperties: new Set(command.outputNodeProperties.map(checkNodeProperty)),
    wantsDirectories:
      command.outputDirectoryFormat === Command_OutputDirectoryFormat.DIRECTORY_ONLY ||
      command.outputDirectoryFormat === Command_OutputDirectoryFormat.TREE_AND_DIRECTORY,
  };
}

/** The segments of `path` from the root, read from `base` by its text alone; undefined if it leaves the root. */
export function resolveSegments(base: readonly string[], path: string): string[] | undefined {
  if (path.startsWith('/')) return undefined;
  const segments = [...base];
  for (const segment of path.split('/')) {
    if (segment === '..') {
      if (segments.pop() === undefined) return undefined;
    } else if (segment !== '' && segment !== '.') segments.push(segment);
  }
  return segments;
}

function resolveInInputRoot(base: readonly string[], path: string, field: string): string[] {
  assertNoNul(path, field);
  if (path.length > MAX_PATH_LENGTH)
    throw invalidArgument(field, `${quote(path)} is too long: a path has at most ${MAX_PATH_LENGTH} characters`);
  const segments = resolveSegments(base, path);
  if (!segments) throw invalidArgument(field, `${quote(path)} leaves the input root`);
  return segments;
}

function checkVariable({ name, value }: { name: string; value: string }): [string, string] {
  const field = 'command.environment_variables';
  if (name === '' || name.includes('=')) throw invalidArgument(field, `${quote(name)} is not a variable's name`);
  assertNoNul(name, field);
  if (value.includes('\0')) throw invalidArgument(field, `the value of ${quote(name)} has a NUL character`);
  return [name, value];
}

function checkNodeProperty(name: string): NodePropertyName {
  const known = NODE_PROPERTIES.find((candidate) => candidate === name);
  if (known) return known;
  throw invalidArgument('command.output_node_properties', `${quote(name)} is not one of ${NODE_PROPERTIES.join(', ')}`);
}

function assertNoNul(text: string, field: string): void {
  if (text.includes('\0')) throw invalidArgument(field, `${quote(text)} has a NUL character`);
}
