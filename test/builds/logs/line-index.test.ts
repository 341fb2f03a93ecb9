import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LineIndex } from '../../../src/builds/logs/line-index.ts';
import { decodeRow, FIRST_ROW, TerminalScreen } from '../../../src/builds/logs/screen.ts';
import { applyStyleCodes } from '../../../src/builds/logs/text-style.ts';
import { MiB } from '../../../src/lib/units.ts';
import { chooseColours } from '../../../ui/src/log/colours.ts';
import { collect } from '../../support/blobs.ts';

const readerOf = (data) =>
  async function* ({ start, end }) {
    yield data.subarray(start, end);
  };
const describeRow = (row) => JSON.stringify([row.line, decodeRow(row), row.runs.map(({ style }) => style?.colour)]);

function draw(text) {
  const screen = new TerminalScreen(FIRST_ROW);
  screen.write(Buffer.from(text));
  return screen.rows;
}

test.each([
  ['a\r\nb\r\r\nc', 'a|b|c'],
  ['10%\r20%\rdone\n', 'done|'],
  ['kept\n[1 / 9]\n    Compiling\n\r\x1b[1A\x1b[K\r\x1b[1A\x1b[Kdone', 'kept|done'],
  ['a\x1b[2K\x1b[1Gb\x1b[9Ac', 'c'],
  ['né\be\x07 \x1b]8;;http://a\x1b\\link\x1b(B', 'ne link'],
  [`${'x'.repeat(5000)}\rshort`, 'short'],
])('progress output is drawn as a terminal would: case %#', (text, lines) => {
  expect(draw(text).map(decodeRow).join('|')).toBe(lines);
});

test('a long line goes on in rows that keep its number and its characters', () => {
  const rows = draw(`a${'€'.repeat(2000)}\nb`);
  expect(rows.map(({ line }) => line)).toEqual([1, 1, 1, 2]);
  expect(rows.map(decodeRow).join('')).toBe(`a${'€'.repeat(2000)}b`);
});

test('any rows of a log that grew in any steps are those of the log drawn at once', async () => {
  const piece = fc.oneof(
    fc.constantFrom('\n', '\r', 'é€', '\x1b[31m', '\x1b[0m', '\r\x1b[1A\x1b[K', '\x1b[3A', '\x1b]0;t\x07', '\b'),
    fc.nat(700).map((count) => Array.from({ length: count }, (_, line) => `line ${line}\n`).join('')),
    fc.nat(3000).map((count) => 'é-'.repeat(count)),
  );
  const pieces = fc.array(piece, { minLength: 10, maxLength: 30 });
  const property = fc.asyncProperty(pieces, fc.array(fc.nat()), fc.nat(), fc.nat(), async (parts, cuts, from, line) => {
    const text = `${parts.join('')}.`;
    const data = Buffer.from(text);
    const index = new LineIndex();
    for (const end of [...cuts.map((cut) => cut % data.length), data.length]) await index.extend(readerOf(data), end);
    const expected = draw(text);
    const start = from % expected.length;
    const batches = await collect(index.readRows(readerOf(data), [{ start, end: index.rowCount }]));
    expect(batches.flatMap(({ rows }) => rows.map(describeRow)).join()).toBe(
      expected.slice(start).map(describeRow).join(),
    );
    const wanted = 1 + (line % index.lineCount);
    expect(await index.findLine(readerOf(data), wanted)).toBe(expected.findIndex((row) => row.line === wanted));
  });
  await fc.assert(property, { numRuns: 30 });
});

test('the index holds a small part of a long log', async () => {
  const data = Buffer.from(`${'x'.repeat(99)}\n`.repeat(80_000));
  const index = new LineIndex();
  await index.extend(readerOf(data), data.length);
  expect([index.lineCount, index.memory < MiB / 2]).toEqual([80_000, true]);
});

test('styles are read in all of their forms', () => {
  expect(applyStyleCodes(undefined, '1;38;5;200;48;2;1;2;255;7')).toEqual({
    isBold: true,
    colour: 200,
    background: '#0102ff',
    isReversed: true,
  });
  expect(applyStyleCodes({ isDim: true }, '38:2::1:2:3;104;22')).toEqual({ colour: '#010203', background: 12 });
  expect(applyStyleCodes({ colour: 1 }, '39;38;5;999')).toBeUndefined();
});

test('text has a contrast of 4.5 on every background, also dim and reversed', () => {
  const getLuminance = (css) => {
    const [red, green, blue] = css
      .match(/\d+/g)
      .map((channel) => (channel <= 10 ? channel / 255 / 12.92 : ((channel / 255 + 0.055) / 1.055) ** 2.4));
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05;
  };
  const trueColours = ['#000000', '#777777', '#ff0000', '#0000ff', '#00ff00', '#ffffff'];
  const colours = [undefined, ...Array(256).keys(), ...trueColours];
  let least = Number.POSITIVE_INFINITY;
  for (const [index, colour] of colours.entries()) {
    for (const background of colours.filter((_, other) => other <= 16 || other % 8 === index % 8)) {
      for (const extra of [{}, { isDim: true }, { isReversed: true }]) {
        const chosen = chooseColours({ colour, background, ...extra });
        const { color = 'rgb(222, 218, 212)', backgroundColor = 'rgb(16, 15, 14)' } = chosen;
        const ratio = getLuminance(color) / getLuminance(backgroundColor);
        least = Math.min(least, Math.max(ratio, 1 / ratio));
      }
    }
  }
  expect(least).toBeGreaterThanOrEqual(4.5);
});
