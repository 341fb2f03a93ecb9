import type { ReactNode } from 'react';
import { Link } from 'wouter';
import type { PagedQuery } from '../api.ts';
import { SearchBox, Select, type SelectOptions } from '../components/controls.tsx';
import { Callout, Collapsible } from '../components/layout.tsx';
import { LoadMore } from '../components/states.tsx';
import { WithFlags } from '../components/with-flags.tsx';
import { capitalize, formatCount, formatElapsed, pluralize } from '../format.ts';
import { testHistoryUrl } from '../urls.ts';
import type { TestCaseStatus, TestCasesPage, TestCasesQuery, TestCaseView, TestRun, TestSeries } from '../views.ts';
import { CaseStatusLabel, formatAttempt, formatCaseName } from './test-parts.tsx';

/** `status` is undefined until the user chooses one. */
export type CaseFilter = Pick<TestCasesQuery, 'attempt' | 'search'> & { readonly status?: string };

interface TestCasesProps {
  pages: PagedQuery<TestCasesPage>;
  first: TestCasesPage;
  series: TestSeries;
  runs: readonly TestRun[];
  filter: CaseFilter;
  setFilter: (filter: CaseFilter) => void;
}

const STATUSES: readonly TestCaseStatus[] = ['failed', 'flaky', 'passed', 'skipped', 'disabled'];
/** Until the user asks for more, a list shows its failures or, if there are none, this many cases. */
const SHORT_LIST_LENGTH = 5;

/** Lists the cases of a test's reports, failures first. */
export function TestCases({ pages, first, series, runs, filter, setFilter }: TestCasesProps): ReactNode {
  const { counts, notes, attempts, reports, matching } = first;
  const total = counts.failed + counts.flaky + counts.passed + counts.skipped;
  const loaded = pages.data?.flatMap(({ rows }) => rows) ?? [];
  const isShort = filter.status === undefined && filter.search === '';
  const rows = isShort ? loaded.slice(0, counts.failed + counts.flaky || SHORT_LIST_LENGTH) : loaded;
  const attemptOptions: SelectOptions = attempts.map((each) => [
    `${each.run}.${each.attempt}`,
    `${capitalize(formatAttempt(each, attempts))} (${each.status})`,
  ]);
  const renderStatusButton = (status: string, text: string): ReactNode => (
    <button
      key={status}
      type="button"
      aria-pressed={filter.status === status}
      onClick={() => setFilter({ ...filter, status })}
    >
      {status ? <CaseStatusLabel of={status as TestCaseStatus} label={text} /> : text}
    </button>
  );
  const isFallback = notes.some((note) => note.kind === 'fallback' && note.attempts === reports);
  return (
    <>
      {(total + counts.disabled > 0 || filter.attempt !== '') && (
        <section className="cases" aria-label="Test cases" aria-busy={pages.isPlaceholderData}>
          {!isFallback && (
            <header className="row">
              {renderStatusButton('', pluralize(total, 'case'))}
              {STATUSES.filter((status) => counts[status] > 0 || status === filter.status).map((status) =>
                renderStatusButton(status, `${formatCount(counts[status])} ${status}`),
              )}
              <span className="grow" />
              {attempts.length > 1 && (
                <Select
                  label="Attempt"
                  value={filter.attempt}
                  onChange={(attempt) => setFilter({ ...filter, attempt })}
                  options={[['', 'All'], ...attemptOptions]}
                />
              )}
              <SearchBox
                label="Search cases"
                value={filter.search}
                onChange={(search) => setFilter({ ...filter, search })}
              />
            </header>
          )}
          {rows.map((each, index) => (
            <CaseRow
              key={`${each.suite}\n${each.name}`}
              testCase={each}
              {...{ series, runs, isFallback }}
              startsOpen={index === 0 && each.failures > 0 && !isFallback}
            />
          ))}
          {rows.length === 0 && <p className="item padded muted">No case matches.</p>}
          {rows.length < matching &&
            (isShort ? (
              <footer>
                <span className="muted">{pluralize(matching - rows.length, 'more case')}</span>
                <button type="button" onClick={() => setFilter({ ...filter, status: '' })}>
                  Show all cases
                </button>
              </footer>
            ) : (
              <LoadMore pages={pages}>
                {formatCount(rows.length)} of {pluralize(matching, 'case')}
              </LoadMore>
            ))}
        </section>
      )}
      {total + counts.disabled === 0 && notes.length === 0 && <p className="muted">The test's report has no cases.</p>}
      {notes.map(({ kind, message, attempts: count }) => {
        const text = count < reports && reports > 1 ? `${message} (${count} of ${reports} reports)` : message;
        return kind === 'fallback' ? (
          <small key={message} className="muted">
            {text}
          </small>
        ) : (
          <Callout key={message} tone="warn">
            <WithFlags text={text} />
          </Callout>
        );
      })}
    </>
  );
}

interface CaseRowProps extends Pick<TestCasesProps, 'series' | 'runs'> {
  testCase: TestCaseView;
  isFallback: boolean;
  startsOpen: boolean;
}

function CaseRow({ testCase, series, runs, isFallback, startsOpen }: CaseRowProps): ReactNode {
  const { suite, name, status, durationMs, outcomes, attempts, failures } = testCase;
  const message = outcomes[0]?.message?.summary;
  const repeatsMessage = (index: number): boolean => {
    const detail = outcomes[index]?.message?.detail;
    return detail !== undefined && detail === outcomes[index - 1]?.message?.detail;
  };
  const summary = (
    <>
      <CaseStatusLabel of={status} />
      <span className="grow">
        <span className="mono">
          <span className="muted">{formatCaseName(testCase).slice(0, -name.length)}</span>
          {name}
        </span>
        {message && <small className="clip reason">{message}</small>}
      </span>
      {attempts > 1 && failures > 0 && (
        <small className="muted">
          {formatCount(failures)} of {formatCount(attempts)} failed
        </small>
      )}
      <span className="number muted wide-only">{formatElapsed(durationMs)}</span>
    </>
  );
  return (
    <Collapsible id={`${suite} ${name}`} className="item" summary={summary} startsOpen={startsOpen}>
      {[...outcomes.entries()].map(([index, outcome]) => (
        <div key={index} className="stack tight">
          {runs.length > 1 && (
            <small className="muted">
              {capitalize(formatAttempt(outcome, runs))}: {outcome.status} in {formatElapsed(outcome.durationMs)}
              {repeatsMessage(index) && ', with the same message'}
            </small>
          )}
          {outcome.message && !repeatsMessage(index) && <CaseMessage text={outcome.message.detail} />}
        </div>
      ))}
      {attempts > outcomes.length && (
        <small className="muted">
          {pluralize(attempts - outcomes.length, 'more attempt')}. Choose one above to see it.
        </small>
      )}
      {!isFallback && <Link href={testHistoryUrl(series, { suite, name })}>History of this case</Link>}
    </Collapsible>
  );
}

export function CaseMessage({ text }: { text: string }): ReactNode {
  return (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: a box that scrolls must be reachable by keyboard
    <pre className="case-message" tabIndex={0}>
      {text}
    </pre>
  );
}
