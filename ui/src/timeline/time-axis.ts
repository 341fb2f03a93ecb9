import type { TimeRange } from './time-range.ts';

const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;
const CLOCK_STEPS = [SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit));

/** Returns at most `maxCount` round times within the range, give or take one, each with its label. */
export function listTicks({ start, end }: TimeRange, maxCount: number): { ms: number; label: string }[] {
  const step = roundStep((end - start) / Math.max(1, maxCount));
  const first = Math.ceil(start / step);
  return Array.from({ length: Math.floor(end / step) - first + 1 }, (_, index) => {
    const ms = (first + index) * step;
    return { ms, label: formatOffset(ms, step) };
  });
}

/** Rounds an interval up to one that falls on whole seconds, minutes or hours, or on decimal parts of a second. */
function roundStep(ms: number): number {
  const clockStep = ms >= SECOND && CLOCK_STEPS.find((step) => step >= ms);
  if (clockStep) return clockStep;
  const unit = ms < SECOND ? 1 : HOUR;
  const power = unit * 10 ** Math.floor(Math.log10(ms / unit));
  return Math.max(ms < SECOND ? 0 : HOUR, power * ([1, 2, 5].find((factor) => factor * power >= ms) ?? 10));
}

/** Formats a time on the axis, such as "1.25 s" or "3 min 20 s", with enough digits to show `precisionMs`. */
export function formatOffset(ms: number, precisionMs: number): string {
  if (ms < 0) return `−${formatOffset(-ms, precisionMs)}`;
  const decimals = Math.max(0, Math.ceil(-Math.log10(precisionMs / SECOND) - 1e-9));
  const total = Number((ms / SECOND).toFixed(decimals));
  const hours = Math.floor(total / 3600);
  const minutes = Math.floor((total % 3600) / 60);
  const seconds = total % 60;
  const parts = [hours && `${hours} h`, minutes && `${minutes} min`, seconds && `${seconds.toFixed(decimals)} s`];
  return parts.filter(Boolean).join(' ') || '0 s';
}
