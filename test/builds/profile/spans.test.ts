import { expect, test } from 'vitest';
import { LongestSpans } from '../../../src/builds/profile/spans.ts';

test('fewer of the longest spans are kept if they weigh more', () => {
  const spans = new LongestSpans(10, ({ weight }) => weight);
  for (let at = 1; at <= 20; at++) spans.add({ startMs: at, durationMs: at, weight: at > 18 ? 4 : 1 });
  expect(spans.finish().map(({ durationMs }) => durationMs)).toEqual([17, 18, 19, 20]);
  expect(spans).toMatchObject({ omitted: 16, omittedUpToMs: 16 });
});
