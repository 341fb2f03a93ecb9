import type { BuildsDeps } from '../deps.ts';
import { parseJsonItem, readJsonItems, selectItems } from '../items.ts';
import { type BuildRow, toStorableText } from '../tables.ts';
import type { BuildProblem, TargetFailure } from '../views.ts';
import { createDuplicateCheck, isStarlarkError, type LoggedError, readLoggedErrors } from './logged-errors.ts';

const MAX_RECORDS = 100;
const MAX_PROBLEMS = 20;
const MAX_LOGGED = 10;
/** A build from an older Kiln has no `failure` items, so this many of its errors are searched for the label. */
const MAX_SEARCHED_PROBLEMS = 500;
/** The lookbehind lets a match start only at the start of a word, which keeps the search linear. */
const LABEL = /(?<![\w.~+@/-])@{0,2}[\w.~+-]*\/\/[\w./-]*:[^\s':]+/g;

/** What one event says about why a target failed. It is stored as a `failure` item that the target owns. */
export interface FailureRecord {
  /** True if the event is an error of this target. That is then the `problem` item which has this item's name. */
  readonly hasProblem: boolean;
  /** The labels of the root causes that Bazel names, among which may be the target itself. */
  readonly causes: string[];
  /** True if `causes` was truncated. */
  readonly isCut: boolean;
}

interface NamedRecord extends FailureRecord {
  readonly owner: string;
  readonly name: string;
}

/** Returns why a target failed to build: its own errors first, and then those of the dependencies that Bazel blames. */
export async function getTargetFailure(deps: BuildsDeps, build: BuildRow, target: string): Promise<TargetFailure> {
  const label = toStorableText(target);
  const own = await readRecords(deps, build.id, [label]);
  const allCauses = [...new Set(own.flatMap(({ causes }) => causes))].filter((cause) => cause !== label);
  const causes = allCauses.slice(0, MAX_PROBLEMS);
  const records = [...own, ...(await readRecords(deps, build.id, causes))].filter(({ hasProblem }) => hasProblem);
  const problems =
    own.length > 0 ? await readProblems(deps, build.id, records) : await searchProblems(deps, build.id, label);

  const dependencies = causes.filter((cause) => !records.some(({ owner }) => owner === cause));
  // A failed action has its own output. The log can add only to an error of loading or analysis.
  const unexplained = [...dependencies, ...problems.filter(({ output }) => !output).map(({ label }) => label)];
  const suspects = problems.length + dependencies.length === 0 ? [label] : unexplained;
  const isDuplicate = createDuplicateCheck(problems.map(({ message }) => message));
  const logged = (suspects.length > 0 ? await readLoggedErrors(deps, build) : []).filter(
    (error) => isStarlarkError(error) && concernsAny(error, suspects) && !isDuplicate(error),
  );
  return {
    problems: problems.slice(0, MAX_PROBLEMS),
    dependencies,
    logged: logged.slice(0, MAX_LOGGED).map(({ text }) => text),
    isCut:
      problems.length > MAX_PROBLEMS ||
      allCauses.length > causes.length ||
      logged.length > MAX_LOGGED ||
      own.some(({ isCut }) => isCut),
  };
}

async function readRecords({ db }: BuildsDeps, build: string, labels: readonly string[]): Promise<NamedRecord[]> {
  if (labels.length === 0) return [];
  const items = await db.query
    .selectFrom('kiln_build_items')
    .select(['owner', 'name', 'data'])
    .where('build', '=', build)
    .where('kind', '=', 'failure')
    .where('owner', 'in', labels)
    .orderBy('owner')
    .orderBy('name')
    .limit(MAX_RECORDS)
    .execute();
  return items.map((item) => ({ owner: item.owner, name: item.name, ...parseJsonItem<FailureRecord>(item) }));
}

async function readProblems({ db }: BuildsDeps, build: string, records: NamedRecord[]): Promise<BuildProblem[]> {
  const names = records.slice(0, MAX_PROBLEMS + 1).map(({ name }) => name);
  if (names.length === 0) return [];
  const problems = selectItems(db.query, { build, kind: 'problem' }).select(['name', 'data']);
  const items = await problems.where('name', 'in', names).execute();
  return items.sort((a, b) => names.indexOf(a.name) - names.indexOf(b.name)).map(parseJsonItem<BuildProblem>);
}

async function searchProblems({ db }: BuildsDeps, build: string, label: string): Promise<BuildProblem[]> {
  const problems = await readJsonItems<BuildProblem>(db.query, { build, kind: 'problem' }, MAX_SEARCHED_PROBLEMS);
  return problems.filter((problem) => problem.label === label);
}

/** Returns whether an error names one of the targets, or names no target and is in the BUILD file of one of them. */
function concernsAny(error: LoggedError, labels: readonly string[]): boolean {
  const named: string[] = error.detail.match(LABEL) ?? [];
  return labels.some((label) => (named.length > 0 ? named.includes(label) : isInBuildFile(error, label)));
}

function isInBuildFile({ file, detail }: LoggedError, label: string): boolean {
  const directory = /\/\/([^:]+):/.exec(label)?.[1];
  const buildFile = `/${directory}/BUILD`;
  return directory !== undefined && (file.replace(/\.bazel$/, '').endsWith(buildFile) || detail.includes(buildFile));
}
