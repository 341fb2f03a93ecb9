import { ArrowDownWideNarrow, ArrowUpNarrowWide, SearchX } from 'lucide-react';
import { Fragment, type ReactNode } from 'react';
import { usePagedApi } from '../api.ts';
import { SearchBox, Select, type SelectOptions } from '../components/controls.tsx';
import { Card, DataTable } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { formatCount, pluralize } from '../format.ts';
import { buildApiPath, useParam } from '../urls.ts';
import type { BuildDetail, RequestPage, RequestView } from '../views.ts';
import { getRequestHeadings, RequestRow } from './request-row.tsx';
import { refreshWhileRunning } from './use-build.ts';

/** Numbers the options consecutively from `first`. The API identifies filters, sorts and groupings by these numbers. */
const numberOptions = (first: number, ...texts: string[]): SelectOptions =>
  texts.map((text, index) => [String(first + index), text]);

const FILTERS = numberOptions(
  0,
  'All',
  'AC hits',
  'AC misses',
  'AC writes',
  'CAS hits',
  'CAS writes',
  'Errors',
  'Executions',
);
const SORTS = numberOptions(1, 'Start time', 'Duration', 'Size', 'Time saved');
const GROUPINGS = numberOptions(0, 'None', 'Action', 'Target');
const FILTER_ALL = '0';
const SORT_BY_START = '1';
const GROUP_BY_NONE = '0';
const GROUP_BY_TARGET = '2';

export function RequestsTab({ build }: { build: BuildDetail }): ReactNode {
  const [filter, setFilter] = useParam('filter', FILTER_ALL);
  const [sort, setSort] = useParam('sort', SORT_BY_START);
  const [desc, setDesc] = useParam('desc', 'false');
  const [groupBy, setGroupBy] = useParam('groupBy', GROUP_BY_TARGET);
  const [search, setSearch] = useParam('search');
  const params = { filter, sort, desc, groupBy, search };
  const pages = usePagedApi<RequestPage>(buildApiPath(build.id, '/requests'), params, refreshWhileRunning(build, 3000));
  const rows = pages.data?.flatMap((page) => page.rows) ?? [];
  // `matching` counts the matches on all pages. `span` is the time range of all of the build's requests.
  const { matching = 0, span = [0, 0] as const } = pages.data?.at(-1) ?? {};
  const isDescending = desc === 'true';
  // Start time sorts in ascending order. For the other columns, people want the largest values first.
  const sortBy = (value: string): void => {
    setSort(value);
    setDesc(String(value !== SORT_BY_START));
  };
  const tools = (
    <>
      <SearchBox
        label="Search by target, file or digest"
        hint="A whole label finds only that target. Put other text in quotes to match it exactly."
        value={search}
        onChange={setSearch}
      />
      <Select label="Show" value={filter} onChange={setFilter} options={FILTERS} />
      <Select label="Group by" value={groupBy} onChange={setGroupBy} options={GROUPINGS} />
      <Select label="Sort by" value={sort} onChange={sortBy} options={SORTS} />
      <button
        type="button"
        className="icon"
        aria-label="Descending"
        aria-pressed={isDescending}
        title={isDescending ? 'Descending' : 'Ascending'}
        onClick={() => setDesc(String(!isDescending))}
      >
        {isDescending ? <ArrowDownWideNarrow /> : <ArrowUpNarrowWide />}
      </button>
    </>
  );
  return (
    <Card title="Cache requests" tools={tools}>
      <div aria-busy={pages.isPlaceholderData}>
        <QueryBoundary query={pages}>
          {() =>
            rows.length > 0 ? (
              <RequestTable {...{ rows, span, groupBy }} build={build.id} />
            ) : (
              <EmptyState
                icon={SearchX}
                title={build.counts.requests > 0 ? 'No matching requests' : 'This build made no cache requests'}
              />
            )
          }
        </QueryBoundary>
      </div>
      <LoadMore pages={pages}>
        {rows.length > 0 && `${formatCount(rows.length)} of ${pluralize(matching, 'request')}`}
      </LoadMore>
    </Card>
  );
}

interface RequestTableProps {
  build: string;
  rows: RequestView[];
  span: RequestPage['span'];
  groupBy: string;
}

function RequestTable({ build, rows, span, groupBy }: RequestTableProps): ReactNode {
  // Two columns appear only if a row needs them. A cache hit's `origin` is the invocation that wrote the result.
  const columns = { origin: rows.some(({ origin }) => origin), compression: rows.some(({ compressed }) => compressed) };
  const headings = getRequestHeadings(columns);
  const isGrouped = groupBy !== GROUP_BY_NONE;
  // A row's `group` is its target or its action's id. An action's heading adds the target and mnemonic, if known.
  const formatGroupName = ({ group, target, mnemonic }: RequestView): string =>
    target && group !== target ? `${target} ${mnemonic} · ${group.slice(0, 8)}` : group || 'No target';
  return (
    <DataTable className="requests" headings={headings} wraps>
      {rows.map((row, index) => (
        <Fragment key={row.id}>
          {isGrouped && row.group !== rows[index - 1]?.group && (
            <tr className="group">
              <th scope="colgroup" colSpan={headings.length}>
                {formatGroupName(row)}
              </th>
            </tr>
          )}
          <RequestRow {...{ build, row, span, columns, isGrouped }} />
        </Fragment>
      ))}
    </DataTable>
  );
}
