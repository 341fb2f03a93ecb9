import type { BuildsDeps } from '../deps.ts';
import { parseJsonItem } from '../items.ts';
import { TEST_MNEMONIC } from '../profile/action-identity.ts';
import type { TestRun } from '../views.ts';
import { AttemptPlacer } from './attempt-placer.ts';
import type { PeriodConverter, ReportedFailure } from './local-runs.ts';
import { type AttemptSpan, groupSpans } from './span.ts';
import type { SpanState } from './views.ts';

const MAX_ATTEMPTS = 100_000;
const PAGE_SIZE = 1000;

type Attempt = Omit<TestRun, 'files'>;

export interface TestSpans {
  readonly spans: AttemptSpan[];
  /** The attempts that failed, for the actions that ran them. */
  readonly failures: ReportedFailure[];
  /** The number of attempts that have no span, because their start is not known. */
  readonly untimedCount: number;
  /** True if the build has more attempts than were read. */
  readonly isCut: boolean;
}

/** Makes a span for each attempt of each shard and run of each test. A cached result is not a run, and has none. */
export async function listTestSpans(
  { db }: Pick<BuildsDeps, 'db'>,
  build: string,
  actions: readonly AttemptSpan[],
  toPeriod: PeriodConverter,
): Promise<TestSpans> {
  const { attemptsByLabel, isCut } = await readAttempts({ db }, build);
  const testActions = groupSpans(
    actions.filter(({ detail }) => detail === TEST_MNEMONIC),
    ({ target }) => target,
  );
  const spans: AttemptSpan[] = [];
  const failures: ReportedFailure[] = [];
  let untimedCount = 0;
  for (const [target, attempts] of attemptsByLabel) {
    const placer = new AttemptPlacer(testActions.get(target) ?? [], toPeriod);
    const describe = createDescriber(attempts);
    for (const attempt of attempts.sort((a, b) => (a.startedAt ?? 0) - (b.startedAt ?? 0))) {
      if (attempt.cached || attempt.fault === 'not-built') continue;
      const run = placer.place(attempt);
      const state = getAttemptState(attempt);
      if (state === 'test-failed') failures.push({ target, mnemonic: TEST_MNEMONIC, run });
      if (!run) {
        untimedCount++;
        continue;
      }
      const { start, end } = run;
      spans.push({ state, target, detail: describe(attempt), instance: '', digest: '', start, end, segments: [] });
    }
  }
  return { spans, failures, untimedCount, isCut };
}

async function readAttempts(
  { db }: Pick<BuildsDeps, 'db'>,
  build: string,
): Promise<{ attemptsByLabel: Map<string, Attempt[]>; isCut: boolean }> {
  const attemptsByLabel = new Map<string, Attempt[]>();
  const items = db.query
    .selectFrom('kiln_build_items')
    .select(['owner', 'name', 'data'])
    .where('build', '=', build)
    .where('kind', '=', 'test-run')
    .orderBy('owner')
    .orderBy('name')
    .limit(PAGE_SIZE);
  let after = { owner: '', name: '' };
  for (let count = 0; count < MAX_ATTEMPTS; count += PAGE_SIZE) {
    const { owner, name } = after;
    const rows = await items
      .where(({ eb, refTuple, tuple }) => eb(refTuple('owner', 'name'), '>', tuple(owner, name)))
      .execute();
    for (const row of rows) {
      const { files: _, ...attempt } = parseJsonItem<TestRun>(row);
      if (!attemptsByLabel.has(row.owner)) attemptsByLabel.set(row.owner, []);
      attemptsByLabel.get(row.owner)?.push(attempt);
      after = row;
    }
    if (rows.length < PAGE_SIZE) return { attemptsByLabel, isCut: false };
  }
  return { attemptsByLabel, isCut: true };
}

/** Returns a function that names an attempt by whatever tells it apart from the test's others, as in "shard 2, attempt 1". */
function createDescriber(attempts: readonly Attempt[]): (attempt: Attempt) => string {
  const numbered = (['shard', 'run', 'attempt'] as const).filter((field) => attempts.some((each) => each[field] > 1));
  const hasConfigurations = new Set(attempts.map(({ configuration }) => configuration)).size > 1;
  return (attempt) =>
    [
      ...numbered.map((field) => `${field} ${attempt[field]}`),
      ...(hasConfigurations ? [`configuration ${attempt.configuration?.slice(0, 7)}`] : []),
    ].join(', ');
}

function getAttemptState({ status }: Attempt): SpanState {
  if (status === 'passed' || status === 'flaky') return 'test-passed';
  return status === 'failed' || status === 'timeout' ? 'test-failed' : 'test-unfinished';
}
