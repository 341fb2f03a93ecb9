import { posix } from 'node:path';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { toActionRef } from '../requests/action-summaries.ts';
import { parseFileLines } from '../requests/journal-chunks.ts';
import type { ActionDifference, ActionRef, RootCause, RootCauseReason } from '../views.ts';
import type { ClassifiedMiss } from './miss-classifier.ts';
import { formatCauseSummary, MISS_NOTES } from './wording.ts';

/**
 * A cache miss that no other miss of the build caused, with the misses downstream of it. A miss's `baseline` is the
 * comparable action of another build.
 */
interface RootMiss {
  readonly miss: ClassifiedMiss;
  /** The miss's index among the build's misses, in order of start time. */
  readonly startOrder: number;
  /** The changed inputs that no other miss accounts for. */
  readonly ownInputs: readonly ActionDifference[];
  /** False if the miss may itself be downstream of an earlier miss. */
  readonly certain: boolean;
  /** The first few downstream actions. */
  readonly followers: ActionRef[];
  /** The number of downstream actions. */
  downstream: number;
  /** The number of downstream actions that were attributed by their command lines, because their inputs are unknown. */
  inferred: number;
}

const MAX_LISTED_CHANGES = 100;
/**
 * Below this size, equal contents do not show that two files are the same output: small files often match by chance.
 */
const MIN_DISTINCTIVE_SIZE = 1024;
const MAX_FOLLOWERS = 20;
/** The kinds of difference that a summary names for each reason. */
const BLAMED_KINDS: Partial<Record<RootCauseReason, readonly ActionDifference['kind'][]>> = {
  'platform-changed': ['platform'],
  'env-changed': ['env'],
  'first-seen': ['setting'],
  'arguments-changed': ['argument', 'setting'],
};

/** Maps each output of a missed action to the root miss that it derives from. */
class Lineage {
  /** The keys are `path OUTPUT`, `runfile PATH` for an output's path in a runfiles tree, and `runfiles DIRECTORY`. */
  readonly #roots = new Map<string, RootMiss>();
  /** The same outputs by the hash of their contents, each with its file name. */
  readonly #byHash = new Map<string, { root: RootMiss; name: string }>();

  add({ outputs, actionSummary }: ClassifiedMiss, root: RootMiss): void {
    for (const path of outputs) this.#roots.set(`path ${path}`, root).set(`runfile ${toRunfilesPath(path)}`, root);
    // `actionSummary.outputs` lists the paths and hashes of what the action produced. A directory's path ends in a
    // slash.
    for (const [path, hash] of parseFileLines(actionSummary.outputs)) {
      if (path.endsWith('/')) this.#roots.set(`runfiles ${toRunfilesPath(path.slice(0, -1))}`, root);
      this.#byHash.set(hash, { root, name: posix.basename(path) });
    }
  }

  /**
   * Finds the root miss behind a changed input. Bazel can pass an output on under another path: in a runfiles tree, or
   * through a symlink that Bazel creates itself. The symlink can be recognized only by its contents.
   */
  findRoot({ name, after }: Pick<ActionDifference, 'name' | 'after'>): RootMiss | undefined {
    // `runfile` is the input's path within its repository in a runfiles tree, or empty if it is not in such a tree.
    const [, runfile = ''] = /\.runfiles\/[^/]+\/(?:external\/[^/]+\/)?(.*)/.exec(name) ?? [];
    // `after` describes the input in this build. For a file, it is `[FUNCTION/]HASH/SIZE` followed by its attributes.
    const [hash = '', size] = (isGenerated(name) && after?.split(' ')[0]?.split('/').slice(-2)) || [];
    // Equal contents count as a symlink only if the file names match too, or the file is too large to match by chance.
    const sameContents = this.#byHash.get(hash);
    const isLinked = sameContents && (name.endsWith(sameContents.name) || Number(size) >= MIN_DISTINCTIVE_SIZE);
    return (
      this.#findEnclosing('path', name) ??
      this.#roots.get(`runfile ${runfile}`) ??
      this.#findEnclosing('runfiles', runfile) ??
      (isLinked ? sameContents.root : undefined)
    );
  }

  /**
   * If a test writes no XML report, Bazel runs a second `TestRunner` action whose only output is that report. Given
   * that second action, this returns the root miss of the test itself.
   */
  findTestRoot({ actionSummary, outputs: [output = '', ...others] }: ClassifiedMiss): RootMiss | undefined {
    return actionSummary.mnemonic === 'TestRunner' && others.length === 0
      ? this.#roots.get(`path ${output}`)
      : undefined;
  }

  /** Looks up `path` and then each of its ancestors, because an output may be a directory. */
  #findEnclosing(kind: string, path: string): RootMiss | undefined {
    for (let end = path.length; end > 0; end = path.lastIndexOf('/', end - 1)) {
      const root = this.#roots.get(`${kind} ${path.slice(0, end)}`);
      if (root) return root;
    }
    return undefined;
  }
}

/**
 * Returns the misses that no other miss caused. `misses` must be in order of start time. An action that is downstream
 * of several roots is counted once, under the earliest. The result is sorted by `getPriority`, and then by the number
 * of downstream actions.
 */
export async function findRootMisses(misses: readonly ClassifiedMiss[]): Promise<RootMiss[]> {
  const roots: RootMiss[] = [];
  const lineage = new Lineage();
  // This second lineage has only the actions whose outputs may have changed.
  const changedLineage = new Lineage();
  // This is when the first of those actions finished. An action that started earlier cannot be downstream of any.
  let firstChangeAt = Number.POSITIVE_INFINITY;
  for (const [startOrder, miss] of misses.entries()) {
    // `isComplete` says that `differences` lists every changed input.
    const { actionSummary, reason, differences = [], isComplete, mentionedFiles = [] } = miss;
    const inputs = reason === 'input-changed' ? differences : [];
    const sources = inputs.map((input) => lineage.findRoot(input));
    const ownInputs = inputs.filter((_, index) => !sources[index]);
    // If other misses account for every changed input, the action follows from them. If the changed inputs are
    // unknown, infer its sources from the generated files that its command line mentions.
    const upstream =
      isComplete && ownInputs.length === 0 ? sources : mentionedFiles.map((name) => changedLineage.findRoot({ name }));
    const [earliest] = upstream.filter((source) => source !== undefined).sort((a, b) => a.startOrder - b.startOrder);
    let root = lineage.findTestRoot(miss) ?? earliest;
    if (root) {
      root.downstream++;
      if (root === earliest && !isComplete) root.inferred++;
      if (root.followers.length < MAX_FOLLOWERS) root.followers.push(toActionRef(actionSummary));
    } else {
      const changedInputsUnknown = reason === 'input-changed' && ownInputs.length === 0;
      root = {
        miss,
        startOrder,
        ownInputs,
        certain: !changedInputsUnknown || actionSummary.start < firstChangeAt,
        followers: [],
        downstream: 0,
        inferred: 0,
      };
      roots.push(root);
    }
    lineage.add(miss, root);
    // Running the same action again changes nothing for its dependents, unless the action is nondeterministic.
    if (miss.baseline?.action !== actionSummary.action || miss.nondeterminism) {
      changedLineage.add(miss, root);
      firstChangeAt = Math.min(firstChangeAt, actionSummary.end);
    }
    await yieldIfDue();
  }
  return roots.sort(
    (a, b) => getPriority(b) - getPriority(a) || b.downstream - a.downstream || a.startOrder - b.startOrder,
  );
}

/** Certain causes are listed first, then uncertain ones, and last the actions that are merely new. */
function getPriority({ miss, certain }: RootMiss): number {
  if (miss.reason === 'first-seen') return 0;
  return certain ? 2 : 1;
}

/**
 * Converts a root miss to its form in the API. `verb` is what the summary says of the action: that it "ran", or that it
 * "differs".
 */
export function toRootCause(
  { miss, ownInputs, certain, followers, downstream, inferred }: RootMiss,
  verb: string,
): RootCause {
  const { actionSummary, reason, baseline, note, differences = [], nondeterminism } = miss;
  const blamed =
    reason === 'input-changed' ? ownInputs : differences.filter(({ kind }) => BLAMED_KINDS[reason]?.includes(kind));
  const changed = blamed.slice(0, MAX_LISTED_CHANGES).map(({ name }) => name);
  const notes = [
    note,
    !certain && MISS_NOTES.mayFollow,
    inferred > 0 && MISS_NOTES.inferred,
    ownInputs.length > 0 &&
      ownInputs.every(({ name }) => isGenerated(name) && !name.includes('.runfiles/')) &&
      MISS_NOTES.generated,
    nondeterminism && MISS_NOTES.nondeterministic,
  ];
  return {
    ...toActionRef(actionSummary),
    reason,
    changed,
    downstream,
    certain,
    followers,
    summary: formatCauseSummary({ ...actionSummary, reason, downstream, blamed, note }, verb),
    notes: notes.filter((text) => typeof text === 'string'),
    comparedWith: baseline && { build: baseline.build, action: baseline.action },
    differences: [...new Set([...blamed, ...differences])].slice(0, MAX_LISTED_CHANGES),
  };
}

function isGenerated(path: string): boolean {
  return /(^|\/)bazel-out\//.test(path);
}

/** Strips `bazel-out/CONFIGURATION/bin/` and any `external/REPOSITORY/`, to match the `runfile` of `findRoot`. */
function toRunfilesPath(output: string): string {
  return output.replace(/^bazel-out\/[^/]+\/[^/]+\/(external\/[^/]+\/)?/, '');
}
