import { hash } from 'node:crypto';
import { RE2JS } from 're2js';
import type { InputFolder } from '../../../cache/trees/input-tree.ts';
import type { InputFile } from '../../../cache/trees/listing.ts';
import { pace } from '../../../lib/async/pace.ts';
import { invalidArgument, quote } from '../../../lib/errors.ts';
import { KiB } from '../../../lib/units.ts';
import { type CheckedCommand, resolveSegments } from '../../../protocol/command.ts';
import { ESTIMATES } from '../../../protocol/estimates.ts';
import { type Property, REUSE } from '../../../protocol/platform.ts';
import type { WorkRequest } from '../../../protocol/proto/bazel-workers.ts';
import type { NodeProperties } from '../../../protocol/proto/reapi.ts';
import type { Loan } from '../loan.ts';
import { PROTOCOLS, type Protocol } from './wire.ts';
import { workRequestOf } from './work-request.ts';

export interface Subject {
  readonly instance: string;
  readonly platform: readonly Property[];
  readonly imageId: string | undefined;
  readonly command: CheckedCommand;
  readonly tree: InputFolder;
  readonly loan: Loan;
  readonly maxSize: number;
}

/** How an action uses what an earlier one left. */
export interface Plan {
  /** Only actions with the same key follow each other. */
  readonly key: string;
  readonly tool?: Tool;
  readonly preserveBut?: (path: string) => boolean;
}

export interface Tool {
  readonly arguments: CheckedCommand['arguments'];
  readonly protocol: Protocol;
  /** What the process stands on: its own files, and its working directory. */
  readonly paths: readonly string[];
  readonly request: WorkRequest;
}

const TOOL_MARK = 'bazel_tool_input';
const FLAG_FILE = /^(?:@(?!@)|--?flagfile=)(?=.)/;
const MAX_GLOBS_LENGTH = 4 * KiB;
const WILDCARDS: Readonly<Record<string, string>> = { '**/': '(.*/)?', '**': '.*', '*': '[^/]*', '?': '[^/]' };

/** Undefined for an action that runs in a fresh folder, as most do. */
export async function planOf(subject: Subject): Promise<Plan | undefined> {
  const { instance, platform, imageId, command } = subject;
  const settings = new Map(platform);
  const isOn = (name: string): boolean => settings.get(name)?.toLowerCase() === 'true';
  const keyOf = (...more: unknown[]): string => {
    const properties = platform.filter(([name]) => !ESTIMATES.some((estimate) => estimate === name));
    return hash('sha256', JSON.stringify([instance, imageId, properties, ...more]));
  };
  const found = settings.get(REUSE.workerKey) ? await toolOf(subject, settings.get(REUSE.protocol)) : undefined;
  if (found) {
    // The client's own key is in there, and is not relied on.
    const { tool, contents } = found;
    return { key: keyOf(tool.arguments, [...command.environment], command.workingDirectory, contents), tool };
  }
  if (!isOn(REUSE.recycle)) return undefined;
  return { key: keyOf(), preserveBut: isOn(REUSE.preserve) ? matcherOf(settings.get(REUSE.clean) ?? '') : undefined };
}

/** Undefined if there is no request to make, or nothing by which to tell one tool from another. */
async function toolOf(
  { command, tree, loan, maxSize }: Subject,
  protocolName: string | undefined,
): Promise<{ tool: Tool; contents: [string, string][] } | undefined> {
  const protocol = PROTOCOLS.find((name) => name === (protocolName || 'proto'));
  if (!protocol) {
    throw invalidArgument(`action.platform: ${REUSE.protocol}`, `${quote(protocolName ?? '')} is not proto or json`);
  }
  const { workingDirectory } = command;
  const [program, ...rest] = command.arguments;
  const split = rest.findLastIndex((word) => !FLAG_FILE.test(word)) + 1;
  const [startup, flagFiles] = [rest.slice(0, split), rest.slice(split)];
  const { files, links, tools } = await survey(tree);
  if (flagFiles.length === 0 || tools.size === 0) return undefined;
  // The process reads these once, as it starts, whether they are marked or not.
  for (const word of [program, ...startup]) {
    const path = resolveSegments(workingDirectory, word.replace(/^(@|-[^=]*=)/, ''))?.join('/') ?? '';
    const content = files.get(path)?.key ?? links.get(path);
    if (content !== undefined) tools.set(path, content);
  }
  const tool: Tool = {
    arguments: [program, ...startup, '--persistent_worker'],
    protocol,
    paths: [...tools.keys(), workingDirectory.join('/')],
    request: workRequestOf({ flagFiles, workingDirectory, files, loan, maxSize }),
  };
  return { tool, contents: [...tools] };
}

/** Each map is by path from the root. */
interface Survey {
  readonly files: Map<string, InputFile>;
  readonly links: Map<string, string>;
  /** What each marked file holds, and where each marked link points. */
  readonly tools: Map<string, string>;
}

async function survey(tree: InputFolder): Promise<Survey> {
  const found: Survey = { files: new Map(), links: new Map(), tools: new Map() };
  const visit = async (folder: InputFolder, prefix: string, insideTool: boolean): Promise<void> => {
    const isTool = insideTool || isMarked(folder.properties);
    for (const file of folder.files) {
      found.files.set(prefix + file.name, file);
      if (isTool || isMarked(file.properties)) found.tools.set(prefix + file.name, file.key);
    }
    for (const { name, target, nodeProperties } of folder.links) {
      found.links.set(prefix + name, `link ${target}`);
      if (isTool || isMarked(nodeProperties)) found.tools.set(prefix + name, `link ${target}`);
    }
    await pace();
    for (const child of folder.folders) await visit(child.folder, `${prefix}${child.name}/`, isTool);
  };
  await visit(tree, '', false);
  return found;
}

function isMarked(properties: NodeProperties | undefined): boolean {
  return properties?.properties.some(({ name }) => name === TOOL_MARK) ?? false;
}

/** A glob with no slash matches a name in any folder. One that matches a folder matches all in it. */
function matcherOf(globs: string): (path: string) => boolean {
  if (globs.length > MAX_GLOBS_LENGTH) {
    throw invalidArgument(`action.platform: ${REUSE.clean}`, `it is over ${MAX_GLOBS_LENGTH} characters`);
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
