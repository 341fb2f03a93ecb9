import { expect, test } from 'vitest';
import { OutageFilter } from '../../src/lib/async/outage-filter.ts';
import { Code, KilnError } from '../../src/lib/errors.ts';
import { MINUTE } from '../../src/lib/units.ts';
import { ManualClock } from '../support/clock.ts';

test('a repeating task reports an outage once, with reminders, and every other failure', async () => {
  const clock = new ManualClock();
  const reported = [];
  const filter = new OutageFilter(clock, ({ message }) => reported.push(message));
  const fail = (message, code = Code.UNAVAILABLE) => filter.watch(Promise.reject(new KilnError(code, message)));
  await fail('down');
  await fail('still down');
  await fail('a fault', Code.INTERNAL);
  clock.advance(5 * MINUTE);
  await fail('down for long');
  expect(await filter.watch(Promise.resolve('up'))).toBe('up');
  await fail('down again');
  expect(reported).toEqual(['down', 'a fault', 'down for long', 'down again']);
});
