import { yieldIfDue } from '../../lib/async/yield.ts';
import { DAY } from '../../lib/units.ts';
import type { BuildsDb } from '../tables.ts';
import { CellReader, KEY_FIELDS, OTHER_NAME } from './cells.ts';
import type { DayNames } from './day-names.ts';
import type { TrendFilter } from './query.ts';

export interface TrendScan {
  readonly db: BuildsDb;
  readonly filter: TrendFilter;
  /** Returns whether the caller may see all of the instances in a JSON array. */
  readonly canSeeAll: (instances: string) => Promise<boolean>;
  readonly signal: AbortSignal;
}

/** How a cell compares with the filter. */
export interface CellMatch {
  /** The index of the cell's day in the filter's days. */
  day: number;
  /** Bit N is set if field N of `KEY_FIELDS` is not what the filter asks for. */
  mismatches: number;
  /** This has the bits of `mismatches` for which the cell's name was not kept. */
  unknowns: number;
}

/** A visitor must not keep its arguments, because they are reused for the next cell. */
export type CellVisitor = (cell: CellReader, match: CellMatch) => void;

const DAYS_PER_READ = 8;
const INSTANCES = KEY_FIELDS.indexOf('instances');
const ANY_NAME = -1;

/**
 * Visits the period's cells that the caller may see. `startDay` is given the names of each UTC day, and returns the
 * visitor of its cells. The result is true if some cells have lost their instances, so that nobody may see them.
 */
export async function scanCells(
  { db, filter, canSeeAll, signal }: TrendScan,
  startDay: (names: DayNames) => CellVisitor,
): Promise<boolean> {
  const cell = new CellReader();
  const match: CellMatch = { day: 0, mismatches: 0, unknowns: 0 };
  let hasUncounted = false;
  for (let start = Math.floor(filter.from / DAY) * DAY; start < filter.to; start += DAYS_PER_READ * DAY) {
    signal.throwIfAborted();
    const end = Math.min(filter.to, start + DAYS_PER_READ * DAY);
    // The cells are read first, so that the names include all that they refer to.
    const inRange = db.query.selectFrom('kiln_trend_quarters').where('at', '>=', Math.max(start, filter.from));
    const quarters = await inRange.where('at', '<', end).selectAll().orderBy('at').execute();
    if (quarters.length === 0) continue;
    const days = db.query.selectFrom('kiln_trend_days').where('day', '>=', start).where('day', '<', end);
    for (const { day, names: text } of await days.selectAll().orderBy('day').execute()) {
      const names: DayNames = JSON.parse(text);
      const isVisible = [false];
      for (const instances of names.instances) isVisible.push(await canSeeAll(instances));
      const wanted = findWantedKey(names, filter);
      const visit = startDay(names);
      for (const { at, cells } of quarters) {
        if (at < day || at >= day + DAY) continue;
        while (at >= (filter.days[match.day]?.to ?? Number.POSITIVE_INFINITY)) match.day++;
        for (cell.open(cells); cell.next(); ) {
          const instances = cell.key[INSTANCES] as number;
          if (instances === OTHER_NAME) hasUncounted = true;
          if (isVisible[instances]) visit(cell, compareKey(cell.key, wanted, match));
        }
      }
      await yieldIfDue();
    }
  }
  return hasUncounted;
}

/** Returns the key that the filter asks for on one day. A name that the day lacks gets a number that no cell has. */
function findWantedKey(names: DayNames, filter: TrendFilter): number[] {
  return KEY_FIELDS.map((field) => {
    const name = filter.names[field];
    return name === undefined ? ANY_NAME : names[field].indexOf(name) + 1 || names[field].length + 1;
  });
}

function compareKey(key: Uint32Array, wanted: readonly number[], match: CellMatch): CellMatch {
  match.mismatches = 0;
  match.unknowns = 0;
  for (let field = 0; field < wanted.length; field++) {
    if (wanted[field] === ANY_NAME || wanted[field] === key[field]) continue;
    match.mismatches |= 1 << field;
    if (key[field] === OTHER_NAME) match.unknowns |= 1 << field;
  }
  return match;
}
