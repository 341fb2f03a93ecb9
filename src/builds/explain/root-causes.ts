import { posix } from 'node:path';
import { pace } from '../../lib/async/pace.ts';
import { refOf } from '../requests/action-uses.ts';
import { parseFiles } from '../requests/chunks.ts';
import type { ActionRef, Difference, Reason, RootCause } from '../views.ts';
import type { Finding } from './judge.ts';
import { NOTES, summaryOf } from './wording.ts';

interface Root {
  readonly finding: Finding;
  /** Its place in the order in which the actions began. */
  readonly place: number;
  /** The changed inputs that no other miss accounts for. */
  readonly ownInputs: readonly Difference[];
  readonly certain: boolean;
  readonly followers: ActionRef[];
  downstream: number;
  inferred: number;
}

const MAX_CHANGED = 100;
/** Smaller files are too often alike by chance. */
const DISTINCTIVE_SIZE = 1024;
const MAX_FOLLOWERS = 20;
const KINDS: Partial<Record<Reason, readonly Difference['kind'][]>> = {
  'platform-changed': ['platform'],
  'env-changed': ['env'],
  'first-seen': ['setting'],
  'arguments-changed': ['argument', 'setting'],
};

/** Which root each generated file goes back to. */
class Lineage {
  readonly #roots = new Map<string, Root>();
  readonly #contents = new Map<string, { root: Root; name: string }>();

  add({ outputs, use }: Finding, root: Root): void {
    for (const path of outputs) this.#roots.set(`path ${path}`, root).set(`runfile ${runfileOf(path)}`, root);
    for (const [path, hash] of parseFiles(use.outputs)) {
      if (path.endsWith('/')) this.#roots.set(`runfiles ${runfileOf(path.slice(0, -1))}`, root);
      this.#contents.set(hash, { root, name: posix.basename(path) });
    }
  }

  /** Bazel also hands outputs on under other names: in a tree of runfiles, or through a link that it makes itself. */
  rootOf({ name, after }: Pick<Difference, 'name' | 'after'>): Root | undefined {
    const [, runfile = ''] = /\.runfiles\/[^/]+\/(?:external\/[^/]+\/)?(.*)/.exec(name) ?? [];
    const [hash = '', size] = (isGenerated(name) && after?.split(' ')[0]?.split('/').slice(-2)) || [];
    const twin = this.#contents.get(hash);
    const isLinked = twin && (name.endsWith(twin.name) || Number(size) >= DISTINCTIVE_SIZE);
    return (
      this.#within('path', name) ??
      this.#roots.get(`runfile ${runfile}`) ??
      this.#within('runfiles', runfile) ??
      (isLinked ? twin.root : undefined)
    );
  }

  /** For a test that writes no XML file, Bazel runs a second action to make that file from the log. */
  testBehind({ use, outputs: [output = '', ...others] }: Finding): Root | undefined {
    return use.mnemonic === 'TestRunner' && others.length === 0 ? this.#roots.get(`path ${output}`) : undefined;
  }

  /** An output may be a folder above the path. */
  #within(kind: string, path: string): Root | undefined {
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
export async function rootsOf(findings: readonly Finding[]): Promise<Root[]> {
  const [roots, lineage, changedLineage]: [Root[], Lineage, Lineage] = [[], new Lineage(), new Lineage()];
  let firstChangeAt = Number.POSITIVE_INFINITY;
  for (const [place, finding] of findings.entries()) {
    const { use, reason, differences = [], isWhole, mentions = [] } = finding;
    const inputs = reason === 'input-changed' ? differences : [];
    const sources = inputs.map((input) => lineage.rootOf(input));
    const ownInputs = inputs.filter((_, index) => !sources[index]);
    const upstream =
      isWhole && ownInputs.length === 0 ? sources : mentions.map((name) => changedLineage.rootOf({ name }));
    const [earliest] = upstream.filter((source) => source !== undefined).sort((a, b) => a.place - b.place);
    let root = lineage.testBehind(finding) ?? earliest;
    if (root) {
      root.downstream++;
      if (root === earliest && !isWhole) root.inferred++;
      if (root.followers.length < MAX_FOLLOWERS) root.followers.push(refOf(use));
    } else {
      const isBlind = reason === 'input-changed' && ownInputs.length === 0;
      root = {
        finding,
        place,
        ownInputs,
        certain: !isBlind || use.start < firstChangeAt,
        followers: [],
        downstream: 0,
        inferred: 0,
      };
      roots.push(root);
    }
    lineage.add(finding, root);
    // An action that only ran again gave its dependents nothing new, unless its outputs vary.
    if (finding.baseline?.action !== use.action || finding.nondeterminism) {
      changedLineage.add(finding, root);
      firstChangeAt = Math.min(firstChangeAt, use.end);
    }
    await pace();
  }
  const interest = ({ finding, certain }: Root): number => (finding.reason === 'first-seen' ? 0 : certain ? 2 : 1);
  return roots.sort((a, b) => interest(b) - interest(a) || b.downstream - a.downstream || a.place - b.place);
}

export function describeRoot(
  { finding, ownInputs, certain, followers, downstream, inferred }: Root,
  verb: string,
): RootCause {
  const { use, reason, baseline, note, differences = [], nondeterminism } = finding;
  const blamed =
    reason === 'input-changed' ? ownInputs : differences.filter(({ kind }) => KINDS[reason]?.includes(kind));
  const changed = blamed.slice(0, MAX_CHANGED).map(({ name }) => name);
  const notes = [
    note,
    !certain && NOTES.mayFollow,
    inferred > 0 && NOTES.inferred,
    ownInputs.length > 0 &&
      ownInputs.every(({ name }) => isGenerated(name) && !name.includes('.runfiles/')) &&
      NOTES.generated,
    nondeterminism && NOTES.nondeterministic,
  ];
  return {
    ...{ ...refOf(use), reason, changed, downstream, certain, followers },
    summary: summaryOf({ ...use, reason, downstream, blamed, note }, verb),
    notes: notes.filter((text) => typeof text === 'string'),
    comparedWith: baseline && { build: baseline.build, action: baseline.action },
    differences: [...new Set([...blamed, ...differences])].slice(0, MAX_CHANGED),
  };
}

function isGenerated(path: string): boolean {
  return /(^|\/)bazel-out\//.test(path);
}

function runfileOf(output: string): string {
  return output.replace(/^bazel-out\/[^/]+\/[^/]+\/(external\/[^/]+\/)?/, '');
}
