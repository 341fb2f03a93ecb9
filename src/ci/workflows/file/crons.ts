import { Cron } from 'croner';
import { errorMessage, quote } from '../../../lib/errors.ts';
import { DAY, MINUTE } from '../../../lib/units.ts';

const MIN_INTERVAL_MS = 15 * MINUTE;
/** Schedules are in UTC. `sloppyRanges` accepts steps such as `5/20`, as other cron implementations do. */
const CRON_OPTIONS = { utcOffset: 0, sloppyRanges: true };

/** Validates and normalizes a five-field cron expression. It must fire at some time, and at most every 15 minutes. */
export function parseCron(text: string): string {
  const fields = text.trim().split(/\s+/);
  // Croner would read text with a colon as a date, and fire once.
  if (fields.length !== 5 || text.length > 256 || /:/.test(text))
    throw new Error(`${quote(text)} is not a schedule of five fields: minute, hour, day, month and weekday`);
  const cron = fields.join(' ');
  let first: number | undefined;
  try {
    first = getNextCronTime(cron, 0);
  } catch (error) {
    throw new Error(`${quote(text)} is not a schedule: ${errorMessage(error).replace(/^CronPattern: /, '')}`);
  }
  if (first === undefined) throw new Error(`${quote(text)} never fires`);
  // Check the gaps over one day, as if the minute and hour fields applied every day.
  const daily = new Cron(`${fields[0]} ${fields[1]} * * *`, CRON_OPTIONS);
  for (let last = Number(daily.nextRun(new Date(0))), end = last + DAY; last < end; ) {
    const next = Number(daily.nextRun(new Date(last)));
    if (next - last < MIN_INTERVAL_MS)
      throw new Error(`${quote(text)} fires more often than every 15 minutes, which is a fixed limit`);
    last = next;
  }
  return cron;
}

export function getNextCronTime(cron: string, after: number): number | undefined {
  return new Cron(cron, CRON_OPTIONS).nextRun(new Date(after))?.getTime();
}
