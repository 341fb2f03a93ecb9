import { formatElapsed } from '../format.ts';
import type { PlotAxis } from './plot-types.ts';

/* Each function returns an axis with round ticks that reaches `max`. */

const MAX_INTERVALS = 4;
const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;
const DECIMAL_STEPS = Array.from({ length: 16 }, (_, power) => [1, 2, 5].map((digit) => digit * 10 ** power)).flat();
const TIME_STEPS = [
  ...DECIMAL_STEPS.filter((ms) => ms < SECOND),
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...DECIMAL_STEPS.map((count) => count * HOUR),
];
const COMPACT = new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 });

export function createCountAxis(max: number): PlotAxis {
  return { ticks: chooseTicks(max, DECIMAL_STEPS), format: (value) => COMPACT.format(value) };
}

export function createPercentAxis(max: number): PlotAxis {
  return { ticks: chooseTicks(max, [1, 2, 5, 10, 20, 25]), format: (value) => `${value}%` };
}

export function createDurationAxis(max: number): PlotAxis {
  const ticks = chooseTicks(max, TIME_STEPS);
  const step = ticks[1] ?? 0;
  // Every tick has the unit of the step, so that the labels stay short.
  const format = (ms: number): string => {
    if (ms === 0) return '0';
    if (step >= HOUR) return `${COMPACT.format(ms / HOUR)} h`;
    if (step >= MINUTE) return `${ms / MINUTE} min`;
    return step >= SECOND ? `${ms / SECOND} s` : formatElapsed(ms);
  };
  return { ticks, format };
}

function chooseTicks(max: number, steps: readonly number[]): number[] {
  const step = steps.find((candidate) => candidate * MAX_INTERVALS >= max) ?? max;
  return Array.from({ length: Math.max(1, Math.ceil(max / step)) + 1 }, (_, index) => index * step);
}
