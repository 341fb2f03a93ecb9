import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseFilter } from '../../../src/execution/scheduler/filter.ts';
import { Code } from '../../../src/lib/errors.ts';
import { tryOrError } from '../../../src/lib/results.ts';
import { failure } from '../../support/blobs.ts';

const STAGES = ['UNKNOWN', 'CACHE_CHECK', 'QUEUED', 'EXECUTING', 'COMPLETED'];
const TEXT_FIELDS = ['name', 'tool_name', 'tool_version', 'invocation_id', 'correlated_invocations_id'];
const TIME_FIELDS = ['queued_time', 'start_time', 'completed_time'];

const space = fc.constantFrom('', ' ', ' \t ');
const operator = fc.constantFrom('=', '!=', '<', '<=', '>', '>=');
/** Generates a field, a value's text, and the value that the text should parse to. */
const operand = fc.oneof(
  fc
    .tuple(fc.constantFrom(...TEXT_FIELDS), fc.stringMatching(/^[\w/:'][\w .:/@'%;=<-]{0,20}\w$/))
    .map(([field, text]) => [field, text, text]),
  fc
    .tuple(fc.constantFrom(...TEXT_FIELDS), fc.string({ unit: 'grapheme' }))
    .map(([field, text]) => [field, JSON.stringify(text), text]),
  fc.nat(4).map((stage) => ['stage', STAGES[stage], stage]),
  fc
    .tuple(
      fc.constantFrom(...TIME_FIELDS),
      fc.integer({ min: 0, max: 4e12 }),
      fc.constantFrom(['', 0], ['Z', 0], ['+02:00', 120], ['-0530', -330]),
    )
    .map(([field, ms, [zone, minutes]]) => [
      field,
      new Date(ms + minutes * 60_000).toISOString().replace('Z', zone),
      ms,
    ]),
);
const condition = fc.tuple(operand, operator, space).map(([[field, written, value], operator, gap]) => ({
  text: [gap, field, gap, operator, gap, written, gap].join(''),
  meaning: { field, operator, value },
}));
const sortKeys = fc.uniqueArray(
  fc.tuple(fc.constantFrom('stage', ...TEXT_FIELDS, ...TIME_FIELDS), fc.constantFrom('', '(asc)', '(desc)')),
  { selector: ([field]) => field, minLength: 1 },
);

test('a filter parses to the conditions and sort keys that it was generated from', () => {
  fc.assert(
    fc.property(fc.array(condition, { maxLength: 5 }), sortKeys, (conditions, keys) => {
      const terms = [...conditions.map(({ text }) => text), ...keys.map((key) => `sort_order = ${key.join('')}`)];
      expect(parseFilter(terms.join('&'))).toEqual({
        conditions: conditions.map(({ meaning }) => meaning),
        order: keys.map(([field, direction]) => ({ field, descending: direction === '(desc)' })),
      });
    }),
  );
});

test('arbitrary text either parses or is refused with INVALID_ARGUMENT', () => {
  const word = fc.oneof(
    fc.constantFrom(
      'stage',
      'name',
      'start_time',
      'sort_order',
      'constructor',
      '=',
      '<',
      '&',
      '"',
      '\\',
      ' ',
      '2020-02-30',
      '(desc)',
    ),
    fc.string(),
  );
  fc.assert(
    fc.property(fc.array(word, { maxLength: 8 }), (words) => {
      const outcome = tryOrError(() => parseFilter(words.join('')));
      if (outcome instanceof Error) expect(outcome).toEqual(failure(Code.INVALID_ARGUMENT, 'filter: '));
      else expect(outcome.order.length).toBeGreaterThan(0);
    }),
    { numRuns: 3000 },
  );
});

test('no filter means the unfinished operations, oldest first', () => {
  expect(parseFilter('  ')).toEqual(parseFilter('stage != COMPLETED & sort_order = queued_time'));
});

test.each([
  ['colour = red', 'not one of the fields'],
  ['stage = DONE', 'UNKNOWN, CACHE_CHECK'],
  ['stage == QUEUED', 'the operators are'],
  ['stage = QUEUED &', 'expected FIELD OPERATOR VALUE'],
  ['start_time > yesterday', 'ISO 8601'],
  ['start_time > 2021-02-30T00:00:00', 'ISO 8601'],
  ['sort_order > stage', 'sort_order takes ='],
  ['sort_order = stage(up)', 'not one of the fields'],
])('%s is refused with the cause', (text, cause) => {
  expect(() => parseFilter(text)).toThrow(failure(Code.INVALID_ARGUMENT, cause));
});
