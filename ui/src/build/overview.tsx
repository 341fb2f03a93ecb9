import { Download, ScrollText } from 'lucide-react';
import { type ReactNode, useState } from 'react';
import { Link } from 'wouter';
import { buildApi, buildPage } from '../addresses.ts';
import { usePages } from '../api.ts';
import { plural } from '../format.ts';
import { BlobLog, LogView } from '../log/log-view.tsx';
import { Search } from '../parts/controls.tsx';
import { Card, Fold, Notice } from '../parts/layout.tsx';
import { Empty, Loaded } from '../parts/states.tsx';
import type { BuildDetail, Page, Problem, TargetView } from '../views.ts';
import { Cause } from './cause.tsx';
import { TargetFold } from './targets.tsx';
import { following, useExplanation } from './use-build.ts';

const FIRST_FEW = 3;

export function Overview({ build }: { build: BuildDetail }): ReactNode {
  const { problems, targets, tests, counts, facts } = build;
  return (
    <>
      {(problems.length > 0 || facts.failure) && <Errors build={build} />}
      {tests > 0 && (targets.failed || targets.timeout) && <FailedTests build={build} />}
      {counts.misses + counts.executions > 0 && <MainCauses build={build} />}
      <Console build={build} />
    </>
  );
}

export function Errors({ build: { problems, facts } }: { build: BuildDetail }): ReactNode {
  const summaryOf = ({ label, message }: Problem): ReactNode => (
    <span className="grow">
      <strong>{label}</strong> <span className="message">{message}</span>
    </span>
  );
  return (
    <Card title="Errors" tone="bad">
      {facts.failure && <p className="padded message">{facts.failure}</p>}
      {[...problems.entries()].map(([place, problem]) =>
        problem.files.some(({ blob }) => blob) ? (
          <Fold key={place} className="item" summary={summaryOf(problem)} startsOpen={place === 0}>
            {problem.files.map((file) => (
              <BlobLog key={file.name} file={file} />
            ))}
          </Fold>
        ) : (
          <p key={place} className="item padded">
            {summaryOf(problem)}
          </p>
        ),
      )}
    </Card>
  );
}

function FailedTests({ build }: { build: BuildDetail }): ReactNode {
  const { data } = usePages<Page<TargetView>>(buildApi(build.id, '/targets'), { tests: true }, following(build, 3000));
  const failed = data?.[0]?.rows.filter(({ status }) => status === 'failed' || status === 'timeout') ?? [];
  if (failed.length === 0) return null;
  return (
    <Card
      title="Failed tests"
      tone="bad"
      tools={<Link href={buildPage(build.id, { tab: 'targets', tests: true })}>All tests</Link>}
    >
      {failed.slice(0, 2 * FIRST_FEW).map((target, place) => (
        <TargetFold key={target.label} build={build} target={target} startsOpen={place === 0} />
      ))}
    </Card>
  );
}

function MainCauses({ build }: { build: BuildDetail }): ReactNode {
  const query = useExplanation(build);
  const total = Object.values(query.data?.reasons ?? {}).reduce((sum, number) => sum + number, 0);
  const link = <Link href={buildPage(build.id, { tab: 'misses' })}>{query.data && plural(total, 'root cause')}</Link>;
  return (
    <Card title="Why it missed the cache" tools={link}>
      <Loaded query={query}>
        {({ rootCauses }) =>
          rootCauses.slice(0, FIRST_FEW).map((cause) => <Cause key={cause.action} build={build.id} cause={cause} />)
        }
      </Loaded>
    </Card>
  );
}

export function Console({ build: { id, hasEvents, consoleBytes, consoleIsCut } }: { build: BuildDetail }): ReactNode {
  const [filter, setFilter] = useState('');
  const path = buildApi(id, '/log');
  if (!hasEvents) {
    return (
      <Card title="Log">
        <Empty icon={ScrollText} title="This build sent no build events">
          <p>
            Its cache requests are here. For its log, targets and tests, give Bazel <code>--bes_backend</code>.
          </p>
        </Empty>
      </Card>
    );
  }
  const tools = (
    <>
      <Search label="Filter the lines" value={filter} onChange={setFilter} />
      <a className="button icon" href={`/api${path}`} download aria-label="Download the log" title="Download the log">
        <Download />
      </a>
    </>
  );
  return (
    <Card title="Log" tools={tools}>
      {consoleIsCut && <Notice tone="warn">The log reached the limit log-size, and the rest was not kept.</Notice>}
      <LogView label="Console output" source={{ path, size: consoleBytes }} filter={filter} />
    </Card>
  );
}
