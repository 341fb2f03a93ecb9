import { posix } from 'node:path';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { toActionRef } from '../requests/action-uses.ts';
import { parseFileLines } from '../requests/journal-chunks.ts';
import type { ActionDifference, ActionRef, RootCause, RootCauseReason } from '../views.ts';
import type { ClassifiedMiss } from './miss-classifier.ts';
import { formatCauseSummary, MISS_NOTES } from './wording.ts';

interface RootMiss {
  readonly miss: ClassifiedMiss;
  /** Its place in the order in which the actions began. */
  readonly startOrder: number;
  /** The changed inputs that no other miss accounts for. */
  readonly ownInputs: readonly ActionDifference[];
  readonly certain: boolean;
  readonly followers: ActionRef[];
  downstream: number;
  inferred: number;
}

const MAX_LISTED_CHANGES = 100;
/** Smaller files are too often alike by chance. */
const MIN_DISTINCTIVE_SIZE = 1024;
const MAX_FOLLOWERS = 20;
const BLAMED_KINDS: Partial<Record<RootCauseReason, readonly ActionDifference['kind'][]>> = {
  'platform-changed': ['platform'],
  'env-changed': ['env'],
  'first-seen': ['setting'],
  'arguments-changed': ['argument', 'setting'],
};

/** Which root each generated file goes back to. */
class Lineage {
  readonly #roots = new Map<string, RootMiss>();
  readonly #byHash = new Map<string, { root: RootMiss; name: string }>();

  add({ outputs, use }: ClassifiedMiss, root: RootMiss): void {
    for (const path of outputs) this.#roots.set(`path ${path}`, root).set(`runfile ${toRunfilesPath(path)}`, root);
    for (const [path, hash] of parseFileLines(use.outputs)) {
      if (path.endsWith('/')) this.#roots.set(`runfiles ${toRunfilesPath(path.slice(0, -1))}`, root);
      this.#byHash.set(hash, { root, name: posix.basename(path) });
    }
  }

  /** Bazel also hands outputs on under other names: in a tree of runfiles, or through a link that it makes itself. */
  findRoot({ name, after }: Pick<ActionDifference, 'name' | 'after'>): RootMiss | undefined {
    const [, runfile = ''] = /\.runfiles\/[^/]+\/(?:external\/[^/]+\/)?(.*)/.exec(name) ?? [];
    const [hash = '', size] = (isGenerated(name) && after?.split(' ')[0]?.split('/').slice(-2)) || [];
    const sameContents = this.#byHash.get(hash);
    const isLinked = sameContents && (name.endsWith(sameContents.name) || Number(size) >= MIN_DISTINCTIVE_SIZE);
    return (
      this.#findEnclosing('path', name) ??
      this.#roots.get(`runfile ${runfile}`) ??
      this.#findEnclosing('runfiles', runfile) ??
      (isLinked ? sameContents.root : undefined)
    );
  }

  /** For a test that writes no XML file, Bazel runs a second action to make that file from the log. */
  findTestRoot({ use, outputs: [output = '', ...others] }: ClassifiedMiss): RootMiss | undefined {
    return use.mnemonic === 'TestRunner' && others.length === 0 ? this.#roots.get(`path ${output}`) : undefined;
  }

  /** An output may be a folder above the path. */
  #findEnclosing(kind: string, path: string): RootMiss | undefined {
    for (let end = path.length; end > 0; end = path.lastIndexOf('/', end - 1)) {
      const root = this.#roots.get(`${kind} ${path.slice(0, end)}`);
      if (root) return root;
    }
    return undefined;
  }
}

/**
 * Takes findings in the order in which their actions began, and gives those that follow from no other, the ones with
 * most behind them first. An action that follows from several is counted once, under the earliest.
 */
export async function findRootMisses(misses: readonly ClassifiedMiss[]): Promise<RootMiss[]> {
  const [roots, lineage, changedLineage]: [RootMiss[], Lineage, Lineage] = [[], new Lineage(), new Lineage()];
  let firstChangeAt = Number.POSITIVE_INFINITY;
  for (const [startOrder, miss] of misses.entries()) {
    const { use, reason, differences = [], isComplete, mentionedFiles = [] } = miss;
    const inputs = reason === 'input-changed' ? differences : [];
    const sources = inputs.map((input) => lineage.findRoot(input));
    const ownInputs = inputs.filter((_, index) => !sources[index]);
    const upstream =
      isComplete && ownInputs.length === 0 ? sources : mentionedFiles.map((name) => changedLineage.findRoot({ name }));
    const [earliest] = upstream.filter((source) => source !== undefined).sort((a, b) => a.startOrder - b.startOrder);
    let root = lineage.findTestRoot(miss) ?? earliest;
    if (root) {
      root.downstream++;
      if (root === earliest && !isComplete) root.inferred++;
      if (root.followers.length < MAX_FOLLOWERS) root.followers.push(toActionRef(use));
    } else {
      const changedInputsUnknown = reason === 'input-changed' && ownInputs.length === 0;
      root = {
        miss,
        startOrder,
        ownInputs,
        certain: !changedInputsUnknown || use.start < firstChangeAt,
        followers: [],
        downstream: 0,
        inferred: 0,
      };
      roots.push(root);
    }
    lineage.add(miss, root);
    // An action that only ran again gave its dependents nothing new, unless its outputs vary.
    if (miss.baseline?.action !== use.action || miss.nondeterminism) {
      changedLineage.add(miss, root);
      firstChangeAt = Math.min(firstChangeAt, use.end);
    }
    await yieldIfDue();
  }
  const getPriority = ({ miss, certain }: RootMiss): number => (miss.reason === 'first-seen' ? 0 : certain ? 2 : 1);
  return roots.sort(
    (a, b) => getPriority(b) - getPriority(a) || b.downstream - a.downstream || a.startOrder - b.startOrder,
  );
}

export function toRootCause(
  { miss, ownInputs, certain, followers, downstream, inferred }: RootMiss,
  verb: string,
): RootCause {
  const { use, reason, baseline, note, differences = [], nondeterminism } = miss;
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
    ...{ ...toActionRef(use), reason, changed, downstream, certain, followers },
    summary: formatCauseSummary({ ...use, reason, downstream, blamed, note }, verb),
    notes: notes.filter((text) => typeof text === 'string'),
    comparedWith: baseline && { build: baseline.build, action: baseline.action },
    differences: [...new Set([...blamed, ...differences])].slice(0, MAX_LISTED_CHANGES),
  };
}

function isGenerated(path: string): boolean {
  return /(^|\/)bazel-out\//.test(path);
}

function toRunfilesPath(output: string): string {
  return output.replace(/^bazel-out\/[^/]+\/[^/]+\/(external\/[^/]+\/)?/, '');
}
