import { hash } from 'node:crypto';
import { RE2JS } from 're2js';
import type { InputDirectory } from '../../../cache/trees/input-tree.ts';
import type { InputFile } from '../../../cache/trees/listing.ts';
import { yieldIfDue } from '../../../lib/async/yield.ts';
import { invalidArgument, quote } from '../../../lib/errors.ts';
import { KiB } from '../../../lib/units.ts';
import { type CheckedCommand, resolveSegments } from '../../../protocol/command.ts';
import { ESTIMATE_PROPERTIES } from '../../../protocol/estimates.ts';
import { type PlatformProperty, REUSE_PROPERTIES } from '../../../protocol/platform.ts';
import type { WorkRequest } from '../../../protocol/proto/bazel-workers.ts';
import type { NodeProperties } from '../../../protocol/proto/reapi.ts';
import type { InputLease } from '../inputs/input-lease.ts';
import { createWorkRequest } from './work-request.ts';
import { WORKER_PROTOCOLS, type WorkerProtocol } from './worker-protocol.ts';

/** An action that might run in a warm workspace, which is an input root that is kept from one action to the next. */
export interface ReuseCandidate {
  readonly instance: string;
  readonly platform: readonly PlatformProperty[];
  /** Identifies the container image that the action runs in, if any. */
  readonly imageId: string | undefined;
  /** Where the action sees its input root. */
  readonly rootPath: string | undefined;
  readonly command: CheckedCommand;
  /** The action's input root. */
  readonly tree: InputDirectory;
  /** The action's hold on its files in the input cache, from which flag files are read. */
  readonly inputLease: InputLease;
  /** The maximum total size of the flag files in a persistent worker's request. */
  readonly maxSize: number;
}

/** Describes how an action reuses a workspace that an earlier action left. */
export interface ReusePlan {
  /** Only actions with the same key share a workspace. */
  readonly key: string;
  /** Set if the action is sent to a persistent worker. */
  readonly tool?: PersistentTool;
  /**
   * Set if the workspace is preserved (`preserve-workspace`), so that earlier actions' files stay. It returns true for
   * an earlier action's input that must be removed anyway.
   */
  readonly shouldCleanInput?: (path: string) => boolean;
}

/** How to start an action's persistent worker, and the request to send it. */
export interface PersistentTool {
  readonly arguments: CheckedCommand['arguments'];
  readonly protocol: WorkerProtocol;
  /** The tool's own files and its working directory. If any of them has to be recreated, the process is restarted. */
  readonly paths: readonly string[];
  readonly request: WorkRequest;
}

const TOOL_INPUT_PROPERTY = 'bazel_tool_input';
/** Matches `@FILE`, `-flagfile=FILE` and `--flagfile=FILE`. `@@` escapes an ordinary argument that starts with `@`. */
const FLAG_FILE_PATTERN = /^(?:@(?!@)|--?flagfile=)(?=.)/;
const MAX_GLOBS_LENGTH = 4 * KiB;
const WILDCARDS: Readonly<Record<string, string>> = { '**/': '(.*/)?', '**': '.*', '*': '[^/]*', '?': '[^/]' };

/** Whether a platform asks for a persistent worker or a recycled workspace. Only then can there be a plan. */
export function asksForReuse(platform: readonly PlatformProperty[]): boolean {
  const settings = new Map(platform);
  return (
    Boolean(settings.get(REUSE_PROPERTIES.workerKey)) ||
    settings.get(REUSE_PROPERTIES.recycle)?.toLowerCase() === 'true'
  );
}

/**
 * Decides whether an action uses a persistent worker, or a workspace that is recycled with no process kept
 * (`recycle-runner`). Most actions use neither, and get undefined.
 */
export async function planReuse(candidate: ReuseCandidate): Promise<ReusePlan | undefined> {
  const { instance, platform, imageId, rootPath, command } = candidate;
  const settings = new Map(platform);
  const isOn = (name: string): boolean => settings.get(name)?.toLowerCase() === 'true';
  const computeKey = (...more: unknown[]): string => {
    // CPU and memory estimates affect only scheduling, so actions that differ in them can share a workspace.
    const properties = platform.filter(([name]) => !ESTIMATE_PROPERTIES.some((estimate) => estimate === name));
    return hash('sha256', JSON.stringify([instance, imageId, rootPath, properties, ...more]));
  };
  const found = settings.get(REUSE_PROPERTIES.workerKey)
    ? await findPersistentTool(candidate, settings.get(REUSE_PROPERTIES.protocol))
    : undefined;
  if (found) {
    // The client's `persistentWorkerKey` is hashed with the rest of the platform. It is not trusted to identify the
    // tool, so the tool's arguments, environment and files are hashed too.
    const { tool, contents } = found;
    return { key: computeKey(tool.arguments, [...command.environment], command.workingDirectory, contents), tool };
  }
  if (!isOn(REUSE_PROPERTIES.recycle)) return undefined;
  return {
    key: computeKey(),
    shouldCleanInput: isOn(REUSE_PROPERTIES.preserve)
      ? compileGlobs(settings.get(REUSE_PROPERTIES.clean) ?? '')
      : undefined,
  };
}

/**
 * Splits a command into a persistent worker's startup arguments and its request. `contents` identifies the tool's
 * files. Returns undefined if there is no flag file to build a request from, or no input is marked as part of the tool.
 */
async function findPersistentTool(
  { command, tree, inputLease, maxSize }: ReuseCandidate,
  protocolName: string | undefined,
): Promise<{ tool: PersistentTool; contents: [string, string][] } | undefined> {
  const protocol = WORKER_PROTOCOLS.find((name) => name === (protocolName || 'proto'));
  if (!protocol) {
    throw invalidArgument(
      `action.platform: ${REUSE_PROPERTIES.protocol}`,
      `${quote(protocolName ?? '')} is not proto or json`,
    );
  }
  const { workingDirectory } = command;
  const [program, ...rest] = command.arguments;
  // The flag files at the end of the command make up the request. The arguments before them start the tool.
  const split = rest.findLastIndex((word) => !FLAG_FILE_PATTERN.test(word)) + 1;
  const startup = rest.slice(0, split);
  const flagFiles = rest.slice(split);
  const { files, links, tools } = await indexInputs(tree);
  if (flagFiles.length === 0 || tools.size === 0) return undefined;
  // The process reads the inputs that its startup arguments name only once. They therefore count as tool files, even
  // if Bazel did not mark them as such.
  for (const word of [program, ...startup]) {
    const withoutFlag = word.replace(/^(@|-[^=]*=)/, ''); // `@PATH` and `--flag=PATH` name a path too.
    const path = resolveSegments(workingDirectory, withoutFlag)?.join('/') ?? '';
    const content = files.get(path)?.key ?? links.get(path);
    if (content !== undefined) tools.set(path, content);
  }
  const tool: PersistentTool = {
    arguments: [program, ...startup, '--persistent_worker'],
    protocol,
    paths: [...tools.keys(), workingDirectory.join('/')],
    request: createWorkRequest({ flagFiles, workingDirectory, files, inputLease, maxSize }),
  };
  return { tool, contents: [...tools] };
}

/** A flattened input tree. Each map is keyed by the path from the input root. */
interface InputIndex {
  readonly files: Map<string, InputFile>;
  readonly links: Map<string, string>;
  /** The tool's inputs. The value is a file's `key` (its digest and executable bit), or a symlink's target. */
  readonly tools: Map<string, string>;
}

async function indexInputs(tree: InputDirectory): Promise<InputIndex> {
  const found: InputIndex = { files: new Map(), links: new Map(), tools: new Map() };
  const visit = async (directory: InputDirectory, prefix: string, insideTool: boolean): Promise<void> => {
    const isTool = insideTool || isToolInput(directory.properties);
    for (const file of directory.files) {
      found.files.set(prefix + file.name, file);
      if (isTool || isToolInput(file.properties)) found.tools.set(prefix + file.name, file.key);
    }
    for (const { name, target, nodeProperties } of directory.links) {
      found.links.set(prefix + name, `link ${target}`);
      if (isTool || isToolInput(nodeProperties)) found.tools.set(prefix + name, `link ${target}`);
    }
    await yieldIfDue();
    for (const child of directory.directories) await visit(child.directory, `${prefix}${child.name}/`, isTool);
  };
  await visit(tree, '', false);
  return found;
}

function isToolInput(properties: NodeProperties | undefined): boolean {
  return properties?.properties.some(({ name }) => name === TOOL_INPUT_PROPERTY) ?? false;
}

/**
 * Compiles a comma-separated list of globs into a predicate on paths. A glob with no slash matches a name in any
 * directory, and a glob that matches a directory matches everything in it.
 */
function compileGlobs(globs: string): (path: string) => boolean {
  if (globs.length > MAX_GLOBS_LENGTH) {
    throw invalidArgument(
      `action.platform: ${REUSE_PROPERTIES.clean}`,
      `it exceeds the fixed limit of ${MAX_GLOBS_LENGTH} characters; use fewer or shorter globs`,
    );
  }
  const patterns = globs.split(',').flatMap((given) => {
    const glob = given.trim();
    // Each part is a wildcard, which is translated, or a run of other characters, which is escaped.
    const body = glob.replace(
      /\*\*\/?|[*?]|[^*?]+/g,
      (part) => (/^[*?]/.test(part) && WILDCARDS[part]) || RE2JS.quote(part),
    );
    if (!glob) return [];
    const anyParent = glob.includes('/') ? '' : '(.*/)?';
    return `${anyParent}${body}(/.*)?`;
  });
  const expression = RE2JS.compile(patterns.join('|'), RE2JS.DOTALL);
  return (path) => expression.matches(path);
}
