import { invalidArgument, quote } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { DAY } from '../../lib/units.ts';
import { normalizeRepo } from '../list/repo-name.ts';
import { type KeyField, QUARTER_MS } from './cells.ts';
import type { TrendDay, TrendDimension, Trends, TrendsQuery } from './views.ts';

export const TREND_DIMENSIONS: readonly TrendDimension[] = ['repo', 'branch', 'user', 'role', 'command'];

/** A `TrendsQuery` that has been checked. */
export interface TrendFilter extends Pick<Trends, 'zone' | 'kind' | 'split' | 'days'> {
  /** The builds that count started at `from` or later, and before `to`. */
  readonly from: number;
  readonly to: number;
  /** The names that a build must have. */
  readonly names: Partial<Record<KeyField, string>>;
}

const DEFAULT_DAYS = 30;
const MAX_DAYS = 400;
/** As a filter, this selects the builds that have no value. */
const NO_VALUE = '""';

export function parseTrendsQuery(query: TrendsQuery, now: number): TrendFilter {
  const kind = parseChoice('kind', query.kind, ['build', 'run'] as const) ?? 'build';
  const split = parseChoice('split', query.split, TREND_DIMENSIONS);
  parseChoice('role', query.role, ['ci', 'developer', 'scoped-ci']);
  const names: TrendFilter['names'] = { kind };
  for (const dimension of TREND_DIMENSIONS) {
    const value = query[dimension];
    if (value === NO_VALUE) names[dimension] = '';
    else if (value !== '') names[dimension] = dimension === 'repo' ? normalizeRepo(value) : value;
  }
  const zone = query.zone || 'UTC';
  const days = listDays(query, createCalendar(zone), now);
  return { zone, kind, split, names, days, from: days[0]?.from ?? 0, to: days.at(-1)?.to ?? 0 };
}

function parseChoice<Choice extends string>(name: string, text: string, all: readonly Choice[]): Choice | undefined {
  const choice = all.find((candidate) => candidate === text);
  if (text !== '' && !choice) throw invalidArgument(name, `${quote(text)} is not one of ${all.join(', ')}`);
  return choice;
}

/** Returns the date that a time has in some zone. A date is represented by the time of its midnight in UTC. */
type Calendar = (at: number) => number;

function createCalendar(timeZone: string): Calendar {
  const format = tryOrError(() => new Intl.DateTimeFormat('en-US', { timeZone }));
  if (format instanceof Error) {
    throw invalidArgument('zone', `${quote(timeZone)} is not a time zone such as UTC or Europe/Paris`);
  }
  return (at) => {
    const [month = 0, day, year = 0] = format.format(at).split('/').map(Number);
    return Date.UTC(year, month - 1, day);
  };
}

function listDays({ days, until }: TrendsQuery, getDate: Calendar, now: number): TrendDay[] {
  const count = days === '' ? DEFAULT_DAYS : Number(days);
  if (!Number.isInteger(count) || count < 1 || count > MAX_DAYS) {
    throw invalidArgument('days', `${quote(days)} is not a number from 1 to ${MAX_DAYS}; use "until" for older days`);
  }
  const last = until === '' ? getDate(now) : Date.parse(until);
  if (until !== '' && !(/^2\d{3}-\d\d-\d\d$/.test(until) && last > 0 && formatDate(last) === until)) {
    throw invalidArgument('until', `${quote(until)} is not a date such as 2030-01-31`);
  }
  let from = findStartOfDay(last - (count - 1) * DAY, getDate);
  return Array.from({ length: count }, (_, index) => {
    const date = last - (count - 1 - index) * DAY;
    const day = { date: formatDate(date), from, to: findStartOfDay(date + DAY, getDate) };
    from = day.to;
    return day;
  });
}

/** Searches for the first quarter of an hour that has the date. A change of clocks may skip a day's midnight. */
function findStartOfDay(date: number, getDate: Calendar): number {
  let before = (date - DAY) / QUARTER_MS;
  let start = (date + DAY) / QUARTER_MS;
  while (start - before > 1) {
    const middle = Math.floor((before + start) / 2);
    if (getDate(middle * QUARTER_MS) < date) before = middle;
    else start = middle;
  }
  return start * QUARTER_MS;
}

function formatDate(date: number): string {
  return new Date(date).toISOString().slice(0, 10);
}
