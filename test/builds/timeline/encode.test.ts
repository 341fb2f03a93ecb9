import { expect, test } from 'vitest';
import { encodeTimeline } from '../../../src/builds/timeline/encode.ts';

const HASH = '0123456789abcdef'.repeat(4);
/** The first action is the shortest, and the only one that failed. */
const actions = Array.from({ length: 5002 }, (_, index) => ({
  ...{ state: index === 0 ? 'failed' : 'hit', target: `//:t${index}`, detail: '', instance: '', segments: [] },
  ...{ digest: `${index % 2 ? 'blake3/' : ''}${HASH}/9`, start: index, end: 2 * index },
}));

async function encode(format) {
  const timeline = { period: { start: 0, end: 1 }, actions, tests: [], notes: [] };
  return JSON.parse(String(await encodeTimeline(timeline, { format, isGzipped: false })));
}

test('the list of spans has the failures and the longest others, and counts the rest', async () => {
  const { actions: listed, omitted } = await encode('spans');
  expect([listed.length, omitted, listed[0].label, listed[1].label]).toEqual([1500, 3502, '//:t0', '//:t3503']);
});

test('the columns have every span, and shorten the digests of the shortest', async () => {
  const { spans, omitted } = await encode('columns');
  expect([spans.startMs.length, omitted]).toEqual([5002, 0]);
  expect(spans.digest.slice(0, 4)).toEqual([`${HASH}/9`, '0123456789', '0123456789', `blake3/${HASH}/9`]);
});
