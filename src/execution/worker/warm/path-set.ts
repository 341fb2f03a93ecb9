/** Paths from the input root, as a tree that can be walked beside a folder. */
export class PathSet {
  readonly children = new Map<string, PathSet>();
  /** Whether a path ends here. */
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
