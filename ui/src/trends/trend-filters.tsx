import { type ReactNode, useId, useState } from 'react';
import { Select, type SelectOptions } from '../components/controls.tsx';
import { useParam } from '../urls.ts';
import type { TrendDimension, Trends } from '../views.ts';
import { DIMENSION_LABELS, formatGroupName, toFilterValue } from './selection.ts';

export const DEFAULT_TREND_DAYS = '30';
const PERIODS: SelectOptions = [
  ['7', '7 days'],
  ['14', '14 days'],
  ['30', '30 days'],
  ['90', '90 days'],
  ['365', '365 days'],
];
const KINDS: SelectOptions = [
  ['build', 'Builds'],
  ['run', 'CI runs'],
];
const SPLITS: SelectOptions = [['', 'Nothing'], ...Object.entries({ ...DIMENSION_LABELS, role: 'CI or developers' })];

/** The controls of the period and the split. */
export function TrendScope(): ReactNode {
  const [days, setDays] = useParam('days', DEFAULT_TREND_DAYS);
  const [until, setUntil] = useParam('until');
  const [split, setSplit] = useParam('split');
  return (
    <div className="row loose">
      <Select label="Split by" value={split} onChange={setSplit} options={SPLITS} />
      <Select label="Period" value={days} onChange={setDays} options={withOption(PERIODS, days, `${days} days`)} />
      <label className="select">
        <span className="muted">Until</span>
        <input
          type="date"
          min="2000-01-01"
          max="2999-12-31"
          defaultValue={until}
          // A year that is half typed is out of range.
          onChange={({ target }) => target.validity.valid && setUntil(target.value)}
        />
      </label>
    </div>
  );
}

export function TrendFilterBar({ choices }: { choices: Trends['choices'] | undefined }): ReactNode {
  const [kind, setKind] = useParam('kind', 'build');
  return (
    <div className="row loose trend-filters">
      <Select label="Count" value={kind} onChange={setKind} options={KINDS} />
      <MenuFilter dimension="repo" names={choices?.repo} />
      <TextFilter dimension="branch" names={choices?.branch} />
      <TextFilter dimension="user" names={choices?.user} />
      <MenuFilter dimension="role" names={['ci', 'developer', 'scoped-ci']} />
      <MenuFilter dimension="command" names={choices?.command} />
    </div>
  );
}

interface FilterProps {
  dimension: TrendDimension;
  names: readonly string[] | undefined;
}

function MenuFilter({ dimension, names = [] }: FilterProps): ReactNode {
  const [value, setValue] = useParam(dimension);
  const options = names.map((name) => [toFilterValue(name), formatGroupName(dimension, name)] as const);
  const all = withOption([['', 'All'], ...options], value, formatGroupName(dimension, value));
  return <Select label={DIMENSION_LABELS[dimension]} value={value} onChange={setValue} options={all} />;
}

/** A team has too many branches and users for a menu, so any name may be typed, and the commonest are suggested. */
function TextFilter({ dimension, names = [] }: FilterProps): ReactNode {
  const [value, setValue] = useParam(dimension);
  // `draft` is the typed text that is not in the address yet.
  const [draft, setDraft] = useState<string>();
  const listId = useId();
  const commit = (text = draft): void => {
    if (text !== undefined) setValue(text.trim());
    setDraft(undefined);
  };
  return (
    <label className="select">
      <span className="muted">{DIMENSION_LABELS[dimension]}</span>
      <input
        list={listId}
        aria-label={DIMENSION_LABELS[dimension]}
        placeholder="All"
        maxLength={512}
        value={draft ?? value}
        onChange={({ target: { value: text } }) =>
          text === '' || names.includes(text) ? commit(text) : setDraft(text)
        }
        onKeyDown={({ key }) => key === 'Enter' && commit()}
        onBlur={() => commit()}
      />
      <datalist id={listId}>
        {names.map((name) => (
          <option key={name} value={toFilterValue(name)} label={name ? undefined : formatGroupName(dimension, name)} />
        ))}
      </datalist>
    </label>
  );
}

/** A menu also offers its value if the address gave one that it lacks. */
function withOption(options: SelectOptions, value: string, text: string): SelectOptions {
  return options.some(([option]) => option === value) ? options : [...options, [value, text]];
}
