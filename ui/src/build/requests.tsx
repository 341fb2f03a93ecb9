import { ArrowDownWideNarrow, ArrowUpNarrowWide, SearchX } from 'lucide-react';
import { Fragment, type ReactNode } from 'react';
import { buildApi, useParam } from '../addresses.ts';
import { usePages } from '../api.ts';
import { count, plural } from '../format.ts';
import { type Options, Search, Select } from '../parts/controls.tsx';
import { Card, Table } from '../parts/layout.tsx';
import { Empty, Loaded, LoadMore } from '../parts/states.tsx';
import type { BuildDetail, RequestPage, RequestView } from '../views.ts';
import { headingsOf, RequestRow } from './request-row.tsx';
import { following } from './use-build.ts';

const numbered = (first: number, ...texts: string[]): Options =>
  texts.map((text, place) => [String(first + place), text]);

const FILTERS = numbered(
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
const SORTS = numbered(1, 'Start time', 'Duration', 'Size', 'CPU savings');
const GROUPINGS = numbered(0, 'None', 'Action', 'Target');

export function Requests({ build }: { build: BuildDetail }): ReactNode {
  const [filter, setFilter] = useParam('filter', '0');
  const [sort, setSort] = useParam('sort', '1');
  const [desc, setDesc] = useParam('desc', 'false');
  const [groupBy, setGroupBy] = useParam('groupBy', '2');
  const [search, setSearch] = useParam('search');
  const params = { filter, sort, desc, groupBy, search };
  const pages = usePages<RequestPage>(buildApi(build.id, '/requests'), params, following(build, 3000));
  const rows = pages.data?.flatMap((page) => page.rows) ?? [];
  const { matching = 0, span = [0, 0] as const } = pages.data?.at(-1) ?? {};
  const isDescending = desc === 'true';
  // Of all but the start time, people look for the most.
  const sortBy = (value: string): void => {
    setSort(value);
    setDesc(String(value !== '1'));
  };
  const tools = (
    <>
      <Search label="Search by target, file or digest" value={search} onChange={setSearch} />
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
        <Loaded query={pages}>
          {() =>
            rows.length > 0 ? (
              <Rows {...{ rows, span, groupBy }} build={build.id} />
            ) : (
              <Empty
                icon={SearchX}
                title={build.counts.requests > 0 ? 'No request matches' : 'This build made no cache requests'}
              />
            )
          }
        </Loaded>
      </div>
      <LoadMore pages={pages}>{rows.length > 0 && `${count(rows.length)} of ${plural(matching, 'request')}`}</LoadMore>
    </Card>
  );
}

interface RowsProps {
  build: string;
  rows: RequestView[];
  span: RequestPage['span'];
  groupBy: string;
}

function Rows({ build, rows, span, groupBy }: RowsProps): ReactNode {
  const columns = { origin: rows.some(({ origin }) => origin), compression: rows.some(({ compressed }) => compressed) };
  const headings = headingsOf(columns);
  const isGrouped = groupBy !== '0';
  const nameOf = ({ group, target, mnemonic }: RequestView): string =>
    target && group !== target ? `${target} ${mnemonic} · ${group.slice(0, 8)}` : group || 'No target';
  return (
    <Table className="requests" headings={headings}>
      {rows.map((row, place) => (
        <Fragment key={row.id}>
          {isGrouped && row.group !== rows[place - 1]?.group && (
            <tr className="group">
              <th scope="colgroup" colSpan={headings.length}>
                {nameOf(row)}
              </th>
            </tr>
          )}
          <RequestRow {...{ build, row, span, columns, isGrouped }} />
        </Fragment>
      ))}
    </Table>
  );
}
