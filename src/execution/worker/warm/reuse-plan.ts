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
import type { InputLease } from '../input-lease.ts';
import { createWorkRequest } from './work-request.ts';
import { WORKER_PROTOCOLS, type WorkerProtocol } from './worker-protocol.ts';

export interface ReuseCandidate {
  readonly instance: string;
  readonly platform: readonly PlatformProperty[];
  readonly imageId: string | undefined;
  readonly command: CheckedCommand;
  readonly tree: InputDirectory;
  readonly inputLease: InputLease;
  readonly maxSize: number;
}

/** How an action uses what an earlier one left. */
export interface ReusePlan {
  /** Only actions with the same key follow each other. */
  readonly key: string;
  readonly tool?: PersistentTool;
  readonly preserveBut?: (path: string) => boolean;
}

export interface PersistentTool {
  readonly arguments: CheckedCommand['arguments'];
  readonly protocol: WorkerProtocol;
  /** What the process stands on: its own files, and its working directory. */
  readonly paths: readonly string[];
  readonly request: WorkRequest;
}

const TOOL_INPUT_PROPERTY = 'bazel_tool_input';
const FLAG_FILE_PATTERN = /^(?:@(?!@)|--?flagfile=)(?=.)/;
const MAX_GLOBS_LENGTH = 4 * KiB;
const WILDCARDS: Readonly<Record<string, string>> = { '**/': '(.*/)?', '**': '.*', '*': '[^/]*', '?': '[^/]' };

/** Undefined for an action that runs in a fresh folder, as most do. */
export async function planReuse(candidate: ReuseCandidate): Promise<ReusePlan | undefined> {
  const { instance, platform, imageId, command } = candidate;
  const settings = new Map(platform);
  const isOn = (name: string): boolean => settings.get(name)?.toLowerCase() === 'true';
  const computeKey = (...more: unknown[]): string => {
    const properties = platform.filter(([name]) => !ESTIMATE_PROPERTIES.some((estimate) => estimate === name));
    return hash('sha256', JSON.stringify([instance, imageId, properties, ...more]));
  };
  const found = settings.get(REUSE_PROPERTIES.workerKey)
    ? await findPersistentTool(candidate, settings.get(REUSE_PROPERTIES.protocol))
    : undefined;
  if (found) {
    // The client's own key is in there, and is not relied on.
    const { tool, contents } = found;
    return { key: computeKey(tool.arguments, [...command.environment], command.workingDirectory, contents), tool };
  }
  if (!isOn(REUSE_PROPERTIES.recycle)) return undefined;
  return {
    key: computeKey(),
    preserveBut: isOn(REUSE_PROPERTIES.preserve) ? compileGlobs(settings.get(REUSE_PROPERTIES.clean) ?? '') : undefined,
  };
}

/** Undefined if there is no request to make, or nothing by which to tell one tool from another. */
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
  const split = rest.findLastIndex((word) => !FLAG_FILE_PATTERN.test(word)) + 1;
  const [startup, flagFiles] = [rest.slice(0, split), rest.slice(split)];
  const { files, links, tools } = await indexInputs(tree);
  if (flagFiles.length === 0 || tools.size === 0) return undefined;
  // The process reads these once, as it starts, whether they are marked or not.
  for (const word of [program, ...startup]) {
    const path = resolveSegments(workingDirectory, word.replace(/^(@|-[^=]*=)/, ''))?.join('/') ?? '';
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

/** Each map is by path from the root. */
interface InputIndex {
  readonly files: Map<string, InputFile>;
  readonly links: Map<string, string>;
  /** What each marked file holds, and where each marked link points. */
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

/** A glob with no slash matches a name in any folder. One that matches a folder matches all in it. */
function compileGlobs(globs: string): (path: string) => boolean {
  if (globs.length > MAX_GLOBS_LENGTH) {
    throw invalidArgument(`action.platform: ${REUSE_PROPERTIES.clean}`, `it is over ${MAX_GLOBS_LENGTH} characters`);
  }
  const patterns = globs.split(',').flatMap((given) => {
    const glob = given.trim();
    const body = glob.replace(
      /\*\*\/?|[*?]|[^*?]+/g,
      (part) => (/^[*?]/.test(part) && WILDCARDS[part]) || RE2JS.quote(part),
    );
    return glob ? `${glob.includes('/') ? '' : '(.*/)?'}${body}(/.*)?` : [];
  });
  const expression = RE2JS.compile(patterns.join('|'), RE2JS.DOTALL);
  return (path) => expression.matches(path);
}
