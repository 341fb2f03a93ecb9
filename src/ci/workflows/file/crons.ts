import { Cron } from 'croner';
import { messageOf, quote } from '../../../lib/errors.ts';
import { DAY, MINUTE } from '../../../lib/units.ts';

const SHORTEST_GAP = 15 * MINUTE;
/** A range such as `5/20` is common elsewhere. */
const OPTIONS = { utcOffset: 0, sloppyRanges: true };

/** Five fields, in UTC, that come round at least once and never within 15 minutes. */
export function checkCron(text: string): string {
  const fields = text.trim().split(/\s+/);
  if (fields.length !== 5 || text.length > 256 || /:/.test(text))
    throw new Error(`${quote(text)} is not a schedule of five fields: minute, hour, day, month and weekday`);
  const cron = fields.join(' ');
  let first: number | undefined;
  try {
    first = nextTime(cron, 0);
  } catch (error) {
    throw new Error(`${quote(text)} is not a schedule: ${messageOf(error).replace(/^CronPattern: /, '')}`);
  }
  if (first === undefined) throw new Error(`${quote(text)} never comes round`);
  const daily = new Cron(`${fields[0]} ${fields[1]} * * *`, OPTIONS);
  for (let last = Number(daily.nextRun(new Date(0))), end = last + DAY; last < end; ) {
    const next = Number(daily.nextRun(new Date(last)));
    if (next - last < SHORTEST_GAP) throw new Error(`${quote(text)} comes round more often than every 15 minutes`);
    last = next;
  }
  return cron;
}

export function nextTime(cron: string, after: number): number | undefined {
  return new Cron(cron, OPTIONS).nextRun(new Date(after))?.getTime();
}
