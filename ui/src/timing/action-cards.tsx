import { type ReactNode, useState } from 'react';
import { Snippet } from '../components/controls.tsx';
import { Callout, Card, DataTable } from '../components/layout.tsx';
import { formatCount, formatElapsed, formatPercent, pluralize } from '../format.ts';
import type { BuildDetail, BuildTiming, CriticalPath } from '../views.ts';
import { TimeCells, TimedActionTable } from './action-table.tsx';
import { TIME_GROUPS, TimeLegend } from './time-groups.tsx';

/** A table of actions has this many rows until the user asks for all. */
const SHORT_LIST_LENGTH = 10;
/** An action that is shorter than this is not worth a flag to name its target. */
const MIN_UNLABELLED_MS = 1000;
const LABEL_FLAGS = 'build --experimental_profile_include_target_label';

interface CardProps {
  build: BuildDetail;
  timing: BuildTiming;
}

export function CriticalPathCard({ build, timing, path }: CardProps & { path: CriticalPath }): ReactNode {
  const [showsAll, setShowsAll] = useState(false);
  const { steps, durationMs, omittedMs } = path;
  const longest = new Set(steps.toSorted((a, b) => b.durationMs - a.durationMs).slice(0, SHORT_LIST_LENGTH));
  const shown = showsAll ? steps : steps.filter((step) => longest.has(step));
  const share =
    durationMs <= timing.elapsedMs && `, ${formatPercent(durationMs, timing.elapsedMs)} of the build's time`;
  const lacksLabels = steps.some((step) => !step.target && step.durationMs >= MIN_UNLABELLED_MS);
  const hasFlag = build.facts.options?.some((option) =>
    option.startsWith('--experimental_profile_include_target_label'),
  );
  return (
    <Card title="Critical path" tools={<TimeLegend />}>
      <p className="padded">
        <strong>{formatElapsed(durationMs)}</strong>
        {share}.{' '}
        <span className="muted">This is the longest chain of actions that each needed the one before, in order.</span>
      </p>
      {shown.length > 0 && <TimedActionTable build={build.id} actions={shown} />}
      {timing.profile && lacksLabels && !hasFlag && (
        <Callout>
          <div className="stack tight">
            The targets of some actions are not known. To have Bazel put them in its profile, add this to .bazelrc:
            <Snippet>{LABEL_FLAGS}</Snippet>
          </div>
        </Callout>
      )}
      {(steps.length > SHORT_LIST_LENGTH || omittedMs > 0) && (
        <footer>
          <span className="muted">
            {shown.length < steps.length && `These are the ${shown.length} longest of ${steps.length} steps. `}
            {omittedMs > 0 && `Other steps, of ${formatElapsed(omittedMs)} in all, were not kept.`}
          </span>
          {steps.length > SHORT_LIST_LENGTH && <ShowAllButton isOn={showsAll} onChange={setShowsAll} />}
        </footer>
      )}
    </Card>
  );
}

export function SlowestActionsCard({ build, timing: { slowest, total } }: CardProps): ReactNode {
  const [showsAll, setShowsAll] = useState(false);
  const shown = showsAll ? slowest : slowest.slice(0, SHORT_LIST_LENGTH);
  return (
    <Card title="Slowest actions" tools={<TimeLegend />}>
      <TimedActionTable build={build.id} actions={shown} />
      <footer>
        <span className="muted">
          {formatCount(shown.length)} of {pluralize(total.count, 'action')}, by their time outside the queue.
        </span>
        {slowest.length > SHORT_LIST_LENGTH && <ShowAllButton isOn={showsAll} onChange={setShowsAll} />}
      </footer>
    </Card>
  );
}

export function MnemonicsCard({ timing }: Pick<CardProps, 'timing'>): ReactNode {
  const { mnemonics, omittedMnemonics } = timing;
  const groups = TIME_GROUPS.map(({ label }) => `>${label}`);
  const notes = [
    omittedMnemonics > 0 && `${pluralize(omittedMnemonics, 'more mnemonic')} took less time.`,
    ...describeGaps(timing),
  ].filter(Boolean);
  return (
    <Card title="Time by mnemonic" tools={<TimeLegend />}>
      <DataTable className="timing-table" headings={['Mnemonic', '>Cache hits', ...groups, '>Total', 'Breakdown']}>
        {[...mnemonics.entries()].map(([index, row]) => (
          <tr key={index}>
            <td className="main">
              <span className="timed-action">
                {row.mnemonic || 'Unknown'} <span className="muted">{pluralize(row.count, 'action')}</span>
              </span>
            </td>
            <td className="number muted">{row.hits > 0 ? formatCount(row.hits) : '–'}</td>
            <TimeCells {...row} scaleMs={mnemonics[0]?.durationMs ?? 0} />
          </tr>
        ))}
      </DataTable>
      {notes.length > 0 && <footer className="muted">{notes.join(' ')}</footer>}
    </Card>
  );
}

/** Says which actions the sums leave out, or count only in part. */
function describeGaps({ profile, untimedActions }: BuildTiming): (string | false)[] {
  if (!profile) {
    return [
      "These times are from Kiln's records, which lack the client's downloads. Without an execution log, they count a local action's waits as execution.",
      untimedActions > 0 && `They leave out ${pluralize(untimedActions, 'action')} whose time is not known.`,
    ];
  }
  return [
    profile.mergedSpans > 0 &&
      "Bazel merged spans of under 250 ms in this profile. Such actions are counted from Kiln's records, where it has any. Pass --noslim_profile to keep them all.",
    profile.omittedActions > 0 && `The ${pluralize(profile.omittedActions, 'shortest action')} did not fit in memory.`,
  ];
}

function ShowAllButton({ isOn, onChange }: { isOn: boolean; onChange: (isOn: boolean) => void }): ReactNode {
  return (
    <button type="button" aria-expanded={isOn} onClick={() => onChange(!isOn)}>
      {isOn ? 'Show fewer' : 'Show more'}
    </button>
  );
}
