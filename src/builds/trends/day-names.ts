import { KEY_FIELDS, type KeyField, OTHER_NAME } from './cells.ts';

/** The names that the builds of one UTC day have, in the order in which they were first counted. */
export type DayNames = Record<KeyField, string[]>;

export function createDayNames(): DayNames {
  return { instances: [], kind: [], repo: [], branch: [], user: [], role: [], command: [] };
}

/** Returns true if any of a build's names is not among the day's. */
export function hasNewName(day: DayNames, names: Record<KeyField, string>): boolean {
  return KEY_FIELDS.some((field) => !day[field].includes(names[field]));
}

/**
 * Returns the key for a build's names, and appends the new ones to `day`. A field takes `maxNames` names. It then takes
 * as many again of those that the day before had, so that a flood of new branches does not displace `main`.
 */
export function assignKey(
  day: DayNames,
  names: Record<KeyField, string>,
  { dayBefore, maxNames }: { dayBefore: DayNames; maxNames: number },
): number[] {
  return KEY_FIELDS.map((field) => {
    const known = day[field];
    const name = names[field];
    const index = known.indexOf(name);
    if (index >= 0) return index + 1;
    // A kind and a role have only two values each, so they need no limit.
    const isBounded = field !== 'kind' && field !== 'role';
    const room = dayBefore[field].includes(name) ? 2 * maxNames : maxNames;
    return isBounded && known.length >= room ? OTHER_NAME : known.push(name);
  });
}
