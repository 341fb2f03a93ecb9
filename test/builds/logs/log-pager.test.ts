import { expect, test } from 'vitest';
import { LogPager } from '../../../src/builds/logs/log-pager.ts';
import { MiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { digestText } from '../../support/builds.ts';

const { signal } = new AbortController();
const limits = { logSize: 64 * MiB };
const searchFor = (search, context) => ({ position: { at: 'end' }, search, match: 0, context });

test('a short log is served while long ones are indexed and searched, and their matches are all counted', async () => {
  const pager = new LogPager({ limits, getBlobStore: () => undefined });
  const long = Buffer.from(`${'x'.repeat(993)}needle\n`.repeat(3000));
  const logs = [...Array(8).fill(long), Buffer.from('one\n')];
  const finished = [];
  const pages = await Promise.all(
    logs.map(async (data, index) => {
      const context = { signal, readLiveLog: async (offset) => data.subarray(offset, offset + MiB / 4) };
      const page = await pager.read({ kind: 'stream', name: String(index) }, searchFor('needle'), context);
      finished.push(index);
      return [page.lines, page.matches];
    }),
  );
  expect(finished[0]).toBe(8);
  expect(pages).toEqual([...Array(8).fill([3000, 3000]), [1, 0]]);
});

test('a blob is read once each to index it, search it and show scattered matches, and not after it is gone', async () => {
  const lines = Array.from(
    { length: 30_000 },
    (_, index) => `${index + 1} ${index % 2000 ? 'x'.repeat(99) : 'needle'}`,
  );
  const data = Buffer.from(lines.join('\n'));
  let reads = 0;
  let isGone = false;
  const store = {
    findMissing: async (digests) => (isGone ? digests : []),
    async *read(_, { range }) {
      reads++;
      yield data.subarray(range.start, range.end);
    },
  };
  const pager = new LogPager({ limits, getBlobStore: () => store });
  const log = { kind: 'blob', instance: '', digest: digestText(blob(data.toString())) };
  const { rows } = await pager.read(log, searchFor('needle', 0), { signal });
  expect(rows.map(({ spans }) => spans.map(({ text }) => text).join(''))).toEqual(
    lines.filter((line) => line.endsWith('needle')),
  );
  expect(reads).toBe(3);
  isGone = true;
  await expect(pager.read(log, searchFor(''), { signal })).rejects.toThrow('was not found');
});
