import { X } from 'lucide-react';
import { type ReactNode, useState } from 'react';
import { Select, type SelectOptions } from '../components/controls.tsx';

/** The ends of a range in ISO 8601. It includes `from`, and excludes `to`. An empty end is open. */
export interface DateRange {
  readonly from: string;
  readonly to: string;
}

const CUSTOM = 'custom';
/** A number is the count of calendar days, of which today is the last. */
const PERIODS: SelectOptions = [
  ['', 'Any time'],
  ['1', 'Today'],
  ['7', 'Last 7 days'],
  ['30', 'Last 30 days'],
  [CUSTOM, 'Between…'],
];

/** Chooses a range of times, in the browser's time zone. */
export function DateRangePicker({
  label: title = 'Started',
  range,
  onChange,
}: {
  label?: string;
  range: DateRange;
  onChange: (range: DateRange) => void;
}): ReactNode {
  const [isEditing, setEditing] = useState(false);
  const preset = PERIODS.find(([days]) => days !== CUSTOM && range.to === '' && range.from === getPeriodStart(days));
  const period = isEditing || !preset ? CUSTOM : preset[0];
  const choose = (chosen: string): void => {
    setEditing(chosen === CUSTOM);
    if (chosen !== CUSTOM) onChange({ from: getPeriodStart(chosen), to: '' });
  };
  const renderEnd = (end: keyof DateRange, label: string): ReactNode => (
    <label className="select">
      <span className="muted">{label}</span>
      <input
        type="datetime-local"
        max="9999-12-31T23:59"
        value={toLocalInput(range[end])}
        onChange={({ target: { value } }) => {
          setEditing(true);
          onChange({ ...range, [end]: value && new Date(value).toISOString() });
        }}
      />
    </label>
  );
  return (
    <>
      <Select label={title} value={period} onChange={choose} options={PERIODS} />
      {period === CUSTOM && (
        <div className="row end date-range">
          {renderEnd('from', 'From')}
          {renderEnd('to', 'Before')}
          <button type="button" className="icon" aria-label="Clear the dates" title="Clear" onClick={() => choose('')}>
            <X />
          </button>
        </div>
      )}
    </>
  );
}

function getPeriodStart(days: string): string {
  if (days === '') return '';
  const now = new Date();
  return new Date(now.getFullYear(), now.getMonth(), now.getDate() + 1 - Number(days)).toISOString();
}

function toLocalInput(iso: string): string {
  // The API takes a time with no offset to be in UTC, where `Date` would take it to be local.
  const time = new Date(/T[\d:.]+$/.test(iso) ? `${iso}Z` : iso.replace(' ', '+'));
  if (Number.isNaN(time.getTime())) return '';
  return new Date(time.getTime() - time.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
}
