import { useEffect, useEffectEvent, useMemo, useState } from 'react';
import { useParam } from '../urls.ts';
import { clampRange, formatRange, parseRange, type TimeRange } from './time-range.ts';

/** Browsers limit how often the address may change, so it is written only when a gesture pauses. */
const SETTLE_MS = 200;

export type RangeChanger = (change: (range: TimeRange) => TimeRange) => void;

interface TimeRangeState {
  /** The range to draw, which follows a gesture. */
  readonly range: TimeRange;
  /** The range in the address, for work that is too slow to repeat in every frame. */
  readonly settledRange: TimeRange;
  readonly changeRange: RangeChanger;
}

/** Keeps the visible range in the address. Without one there, all of `bounds` is visible, also as they grow. */
export function useTimeRange(bounds: TimeRange): TimeRangeState {
  const [param, setParam] = useParam('range');
  const [draft, setDraft] = useState<TimeRange | 'all'>();
  const settledRange = useMemo(() => clampRange(parseRange(param) ?? bounds, bounds), [param, bounds]);
  const settle = useEffectEvent((range: TimeRange | 'all') => {
    setParam(range === 'all' ? '' : formatRange(range));
    setDraft(undefined);
  });
  useEffect(() => {
    if (!draft) return undefined;
    const timer = setTimeout(() => settle(draft), SETTLE_MS);
    return () => clearTimeout(timer);
  }, [draft]);
  const resolve = (range: typeof draft): TimeRange => (range === 'all' ? bounds : (range ?? settledRange));
  const changeRange: RangeChanger = (change) =>
    setDraft((current) => {
      const changed = clampRange(change(resolve(current)), bounds);
      return changed === bounds ? 'all' : changed;
    });
  return { range: resolve(draft), settledRange, changeRange };
}
