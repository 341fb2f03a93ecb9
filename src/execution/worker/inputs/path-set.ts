/**
 * A set of paths relative to the input root, stored as a trie so that it can be walked in step with a directory tree.
 */
export class PathSet {
  readonly children = new Map<string, PathSet>();
  /** Whether the path that leads to this node is itself in the set. */
  isMember = false;

  constructor(paths: Iterable<{ readonly segments: readonly string[] }> = []) {
    for (const { segments } of paths) {
      const last = segments.reduce((node: PathSet, name) => {
        const child = node.children.get(name) ?? new PathSet();
        node.children.set(name, child);
        return child;
      }, this);
      last.isMember = true;
    }
  }
}
