import { Crosshair } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { buildApi, buildPage, useParam } from '../addresses.ts';
import { useApi, usePages } from '../api.ts';
import { duration } from '../format.ts';
import { BlobLog } from '../log/log-view.tsx';
import { type Options, Search, Select } from '../parts/controls.tsx';
import { Files } from '../parts/files.tsx';
import { Badge, Card, Fold } from '../parts/layout.tsx';
import { Empty, Loaded, LoadMore } from '../parts/states.tsx';
import { Status } from '../parts/status.tsx';
import type { BuildDetail, Page, TargetDetail, TargetView, TestRun } from '../views.ts';
import { following } from './use-build.ts';

const KINDS: Options = [
  ['', 'All'],
  ['true', 'Tests'],
];

export function Targets({ build }: { build: BuildDetail }): ReactNode {
  const [search, setSearch] = useParam('search');
  const [tests, setTests] = useParam('tests');
  const pages = usePages<Page<TargetView>>(buildApi(build.id, '/targets'), { search, tests }, following(build, 3000));
  const targets = pages.data?.flatMap(({ rows }) => rows) ?? [];
  const tools = (
    <>
      <Search label="Search the labels" value={search} onChange={setSearch} />
      <Select label="Show" value={tests} onChange={setTests} options={KINDS} />
    </>
  );
  return (
    <Card title="Targets" tools={tools}>
      <Loaded query={pages}>
        {() =>
          targets.length === 0 ? (
            <Empty
              icon={Crosshair}
              title={search || tests ? 'No target matches' : 'The build has reported no targets'}
            />
          ) : (
            targets.map((target) => <TargetFold key={target.label} build={build} target={target} />)
          )
        }
      </Loaded>
      <LoadMore pages={pages} />
    </Card>
  );
}

interface TargetProps {
  build: BuildDetail;
  target: TargetView;
}

export function TargetFold({ build, target, startsOpen }: TargetProps & { startsOpen?: boolean }): ReactNode {
  const summary = (
    <>
      <Status of={target.status} />
      <span className="grow mono">{target.label}</span>
      {target.cached && <Badge tone="good">Cached</Badge>}
      <span className="muted wide-only">{target.kind}</span>
      {target.durationMs > 0 && <span className="number">{duration(target.durationMs)}</span>}
    </>
  );
  return (
    <Fold className="item" summary={summary} startsOpen={startsOpen}>
      <TargetContents build={build} target={target} />
    </Fold>
  );
}

function TargetContents({ build, target: { label, status } }: TargetProps): ReactNode {
  const query = useApi<TargetDetail>(buildApi(build.id, '/target'), { label }, { version: status });
  return (
    <Loaded query={query}>
      {({ runs, artifacts, isCut }) => {
        const telling = runs.find((run) => run.status !== 'passed') ?? runs[0];
        return (
          <>
            {[...runs.entries()].map(([place, run]) =>
              runs.length === 1 ? (
                <RunContents key={place} run={run} />
              ) : (
                <Fold key={place} summary={<RunSummary run={run} />} startsOpen={run === telling}>
                  <RunContents run={run} />
                </Fold>
              ),
            )}
            {artifacts.length > 0 && (
              <div>
                <h3>Artifacts</h3>
                <Files of={artifacts} />
              </div>
            )}
            {isCut && <p className="muted">There are more than are listed.</p>}
            <Link href={buildPage(build.id, { tab: 'requests', search: label })}>Its cache requests</Link>
          </>
        );
      }}
    </Loaded>
  );
}

function RunSummary({ run: { status, run, shard, attempt, durationMs } }: { run: TestRun }): ReactNode {
  return (
    <>
      <Status of={status} />
      <span className="muted">
        Run {run}, shard {shard}, attempt {attempt} · {duration(durationMs)}
      </span>
    </>
  );
}

function RunContents({ run: { files } }: { run: TestRun }): ReactNode {
  const log = files.find(({ name }) => name === 'test.log');
  return (
    <>
      {log && <BlobLog file={log} />}
      <div>
        <Files of={files} />
      </div>
    </>
  );
}
