import { posix } from 'node:path';
import type { InputListing } from '../explain/input-diff.ts';
import { type LogIndex, type LogSettings, NodeKind } from './log-index.ts';

/** These capture the repository, unless it is the main one, and the rest of a path in the execution root. */
const EXEC_PATH = /^(?:bazel-out\/[^/]+\/[^/]+\/)?(?:external\/([^/]+)\/)?(.*)/s;
/** In this layout a repository comes before the configuration, whose name has a hyphen, as `bin` does not. */
const SIBLING_EXEC_PATH = /^(?:(?:bazel-out\/(?:([^/]+)\/(?=[^/]*-[^/]*\/))?[^/]+\/[^/]+|\.\.\/([^/]+))\/)?(.*)/s;

/** Lists the files of a set at their paths in an action's input root. Returns undefined if it has over `maxCount`. */
export function listInputRoot(index: LogIndex, set: number, maxCount: number): InputListing | undefined {
  const listing = new Map<string, string>();
  for (const node of index.walk(set, (each) => index.getKind(each) !== NodeKind.RUNFILES_TREE)) {
    if (index.getKind(node) === NodeKind.RUNFILES_TREE) {
      for (const [path, contents] of listRunfiles(index, node)) if (listing.set(path, contents).size > maxCount) break;
    } else if (!index.hasMembers(node)) listing.set(index.getPath(node), index.describe(node));
    if (listing.size > maxCount) return undefined;
  }
  const { hasSiblingLayout, workspaceDirectory } = index.settings;
  if (!hasSiblingLayout) return listing;
  // The other repositories are beside the execution root, so the input root is the directory above it.
  return new Map([...listing].map(([path, contents]) => [posix.join(workspaceDirectory, path), contents]));
}

/** Yields a tree's files. Of two at the same path, the later one counts. */
function* listRunfiles(index: LogIndex, tree: number): Generator<[path: string, contents: string]> {
  const { workspaceDirectory, hasLegacyExternalRunfiles } = index.settings;
  const root = `${index.getPath(tree)}/`;
  const workspace = `${root}${workspaceDirectory}/`;
  let hasWorkspace = false;
  for (const member of index.listMembers(tree)) {
    const kind = index.getKind(member);
    const targetLength = kind === NodeKind.RUNFILES_LINK ? index.getPath(index.getWord(member, 0)).length : 0;
    for (const node of index.walk(member)) {
      if (index.hasMembers(node)) continue;
      let path = index.getPath(node);
      if (kind === NodeKind.RUNFILES_LINK) path = index.getPath(member) + path.slice(targetLength);
      else if (node !== member) path = root + toRunfilesTreePath(path, index.settings);
      const contents = index.describe(node);
      yield [path, contents];
      const isCopied = hasLegacyExternalRunfiles && (node !== member || kind === NodeKind.EMPTY_RUNFILE);
      if (path.startsWith(workspace)) hasWorkspace = true;
      else if (isCopied && kind !== NodeKind.RUNFILES_LINK) {
        hasWorkspace = true;
        yield [`${workspace}external/${path.slice(root.length)}`, contents];
      }
    }
  }
  // Bazel adds an empty file so that the workspace's directory exists. Node 0 has no words, as an empty file has none.
  if (!hasWorkspace) yield [`${workspace}.runfile`, index.describe(0)];
}

function toRunfilesTreePath(execPath: string, { workspaceDirectory, hasSiblingLayout }: LogSettings): string {
  const [, ...groups] = (hasSiblingLayout ? SIBLING_EXEC_PATH : EXEC_PATH).exec(execPath) ?? [];
  const path = groups.pop();
  return `${groups.find(Boolean) ?? workspaceDirectory}/${path}`;
}
