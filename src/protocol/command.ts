import { invalidArgument, quote } from '../lib/errors.ts';
import { type Command, Command_OutputDirectoryFormat } from './proto/reapi.ts';
import { MAX_MESSAGE_PARTS } from './wire/message-parts.ts';

/** The node properties that a command may ask to have recorded for its outputs. */
export const NODE_PROPERTIES = ['mtime', 'unix_mode'] as const;
export type NodePropertyName = (typeof NODE_PROPERTIES)[number];

/** An output path that a command declares. */
export interface DeclaredOutput {
  /** The path as the client wrote it, relative to the working directory. The action result repeats it exactly. */
  readonly path: string;
  /** The normalized path relative to the input root, with no `.` or `..` segments. */
  readonly segments: readonly string[];
  /** The kind is `any` for `output_paths`. The others come from REAPI 2.0's `output_files` and `output_directories`. */
  readonly kind: 'any' | 'file' | 'directory';
}

/** A validated `Command`. None of its paths leaves the input root, and none of its strings breaks a system call. */
export interface CheckedCommand {
  readonly arguments: readonly [string, ...string[]];
  readonly environment: ReadonlyMap<string, string>;
  /** The path segments of the working directory, relative to the input root. */
  readonly workingDirectory: readonly string[];
  readonly outputs: readonly DeclaredOutput[];
  readonly nodeProperties: ReadonlySet<NodePropertyName>;
  /** Whether each `Directory` message of an output directory must also be uploaded as a blob of its own. */
  readonly wantsDirectories: boolean;
}

/** This is Linux's `PATH_MAX`. */
const MAX_PATH_LENGTH = 4096;

/**
 * Validates a command, and throws INVALID_ARGUMENT if it is malformed. The protocol requires sorted lists, but that is
 * not enforced: real clients send unsorted ones, which only lowers their own cache hit rate.
 */
export function checkCommand(command: Command): CheckedCommand {
  const [program, ...rest] = command.arguments;
  if (!program) throw invalidArgument('command.arguments', 'the first argument must name a program');
  for (const argument of command.arguments) assertNoNul(argument, 'command.arguments');
  const inputRoot: string[] = [];
  const workingDirectory = resolveInInputRoot(inputRoot, command.workingDirectory, 'command.working_directory');
  // Each output's segments repeat the working directory, so a small message could expand to a huge number of them.
  let segmentCount = 0;
  const declareOutputs = (paths: string[], kind: DeclaredOutput['kind'], field: string): DeclaredOutput[] =>
    [...new Set(paths)].map((path) => {
      const segments = resolveInInputRoot(workingDirectory, path, field);
      segmentCount += segments.length;
      if (segmentCount <= MAX_MESSAGE_PARTS) return { path, kind, segments };
      throw invalidArgument(
        field,
        `the paths from the input root have over ${MAX_MESSAGE_PARTS} parts in total; this limit is fixed`,
      );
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

/**
 * Resolves `path` against `base` lexically, without following symlinks, and returns its segments from the root.
 * Returns undefined if the path is absolute or leaves the root.
 */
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
  if (path.length > MAX_PATH_LENGTH) {
    throw invalidArgument(
      field,
      `${quote(path)} is too long: a path has at most ${MAX_PATH_LENGTH} characters; this limit is fixed`,
    );
  }
  const segments = resolveSegments(base, path);
  if (!segments) throw invalidArgument(field, `${quote(path)} leaves the input root`);
  return segments;
}

function checkVariable({ name, value }: { name: string; value: string }): [string, string] {
  const field = 'command.environment_variables';
  if (name === '' || name.includes('=')) throw invalidArgument(field, `${quote(name)} is not a valid variable name`);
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
