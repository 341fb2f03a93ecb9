import fc from 'fast-check';
import { expect, test } from 'vitest';
import { drawScene } from '../../../ui/src/timeline/draw-scene.ts';
import { findSpanAt, getSpanTop } from '../../../ui/src/timeline/scene.ts';
import { countProminent, layOutSpans } from '../../../ui/src/timeline/span-layout.ts';
import { listTicks } from '../../../ui/src/timeline/time-axis.ts';

const STYLES = [{ label: 'Plain' }, { label: 'Failed', isProminent: true }];

/** Each row is a span's start, duration, track and style. */
function createScene(rows) {
  const column = (index) => rows.map((row) => row[index] ?? 0);
  const spans = {
    ...{ startMs: column(0), durationMs: column(1), track: column(2), style: column(3) },
    ...{ tracks: ['a', 'b', 'c'], styles: STYLES, getLabel: String },
  };
  const layout = layOutSpans(spans);
  return { spans, layout, range: layout.bounds, laneHeight: 20, prominentCounts: countProminent(spans, layout) };
}

test('spans take as few lanes as they can without overlapping, and the pointer finds each', () => {
  const span = fc.tuple(fc.nat(50), fc.integer({ min: 1, max: 30 }), fc.nat(2));
  const check = (rows) => {
    const scene = createScene(rows);
    for (const { name, laneCount } of scene.layout.tracks) {
      const inTrack = rows.filter(([, , track]) => 'abc'[track] === name);
      const depths = inTrack.map(
        ([time]) => inTrack.filter(([start, ms]) => start <= time && time < start + ms).length,
      );
      expect(laneCount).toBe(Math.max(...depths));
    }
    for (const [index, [start, ms]] of rows.entries()) {
      const point = { x: (1000 * (start + ms / 2)) / scene.range.end, y: getSpanTop(scene, index) + 5, width: 1000 };
      expect(findSpanAt(scene, point)).toBe(index);
    }
  };
  fc.assert(fc.property(fc.array(span, { maxLength: 40 }), check), { seed: 1 });
});

test('100,000 spans are drawn with a few rectangles for each pixel, and one failure among them shows', () => {
  const scene = createScene(Array.from({ length: 100_000 }, (_, index) => [index, 1, 0, Number(index === 54_321)]));
  const filled = [];
  const context = {
    fillRect: (x) => filled.push([context.fillStyle, x]),
    fillText() {},
    measureText: () => ({ width: 0 }),
  };
  drawScene(
    context,
    scene,
    { styles: [{ solid: 'grey' }, { solid: 'red' }] },
    { width: 1000, height: 99, scrollTop: 0 },
  );
  expect(filled.length).toBeLessThan(1000);
  expect(filled.filter(([color]) => color === 'red')).toEqual([['red', expect.closeTo(543, -0.7)]]);
  expect(findSpanAt(scene, { x: 543, y: getSpanTop(scene, 0), width: 1000 })).toBe(54_321);
});

test.each([
  [0, 18_000, ['0 s', '5 s', '10 s', '15 s']],
  [0, 400_000, ['0 s', '2 min', '4 min', '6 min']],
  [61_230, 61_262, ['1 min 1.23 s', '1 min 1.24 s', '1 min 1.25 s', '1 min 1.26 s']],
  [0, 7 * 3_600_000, ['0 s', '2 h', '4 h', '6 h']],
])('the axis from %d to %d ms has round labels', (start, end, labels) => {
  expect(listTicks({ start, end }, 4).map(({ label }) => label)).toEqual(labels);
});
