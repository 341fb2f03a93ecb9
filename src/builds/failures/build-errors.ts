import { invalidArgument } from '../../lib/errors.ts';
import type { BuildsDeps } from '../deps.ts';
import { parseJsonItem, selectItems } from '../items.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildFacts, BuildProblem } from '../views.ts';
import { createDuplicateCheck, isStarlarkError, readLoggedErrors } from './logged-errors.ts';
import type { BuildErrorsPage, LoggedErrors } from './views.ts';

const PAGE_SIZE = 20;
/** The build's last message and its log are compared with this many of its errors, to leave out what they repeat. */
const MAX_COMPARED = 200;
const MAX_LOGGED = 10;

export async function countProblems({ db }: BuildsDeps, build: string): Promise<number> {
  const problems = selectItems(db.query, { build, kind: 'problem' });
  return (await problems.select(({ fn }) => fn.countAll<number>().as('count')).executeTakeFirstOrThrow()).count;
}

/** Returns a page of a build's errors, in the order in which they were reported. */
export async function listBuildErrors(deps: BuildsDeps, build: BuildRow, after: string): Promise<BuildErrorsPage> {
  if (!/^\d{0,16}$/.test(after))
    throw invalidArgument('after', 'the cursor is not valid; pass the "next" value of the previous page');
  const items = await selectItems(deps.db.query, { build: build.id, kind: 'problem' })
    .select(['name', 'data'])
    .where('name', '>', after)
    .orderBy('name')
    .limit(after ? PAGE_SIZE + 1 : MAX_COMPARED)
    .execute();
  const problems = items.map((item) => ({ id: item.name, ...parseJsonItem<BuildProblem>(item) }));
  const page = {
    rows: problems.slice(0, PAGE_SIZE),
    next: items.length > PAGE_SIZE ? items[PAGE_SIZE - 1]?.name : undefined,
    total: await countProblems(deps, build.id),
  };
  if (after) return page;
  const messages = problems.map(({ message }) => message);
  const { failure = '' }: BuildFacts = JSON.parse(build.facts);
  return {
    ...page,
    summary: removeRepeat(failure, messages) || undefined,
    logged: await listUnreportedErrors(deps, build, [failure, ...messages].filter(Boolean)),
  };
}

/** Bazel ends a build with the message of one of its errors, alone or after words such as "build aborted: ". */
function removeRepeat(failure: string, messages: readonly string[]): string {
  if (messages.some((message) => message.endsWith(failure))) return '';
  const repeated = messages.find((message) => failure.endsWith(`: ${message}`));
  return repeated ? failure.slice(0, -`: ${repeated}`.length) : failure;
}

async function listUnreportedErrors(
  deps: BuildsDeps,
  build: BuildRow,
  reported: readonly string[],
): Promise<LoggedErrors | undefined> {
  const { run, exit }: BuildFacts = JSON.parse(build.facts);
  // The log of a CI run, or of a build in which only tests failed, holds the errors of other programs.
  if (run || exit === 'TESTS_FAILED' || build.outcome === 'succeeded') return undefined;
  const isOnlySource = reported.length === 0 && build.outcome === 'failed';
  const isDuplicate = createDuplicateCheck(reported);
  const errors = (await readLoggedErrors(deps, build)).filter(
    (error) => (isOnlySource || isStarlarkError(error)) && !isDuplicate(error),
  );
  if (errors.length === 0) return undefined;
  const messages = errors.slice(0, MAX_LOGGED).map(({ text }) => text);
  return { messages, omitted: errors.length - messages.length };
}
