import { expect, test } from 'vitest';
import { LogPager } from '../../../src/builds/logs/log-pager.ts';
import { MiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { digestText } from '../../support/builds.ts';

/** Serves the pages of blobs that are in `stored`, by their instances. */
function createPager(stored) {
  const pager = new LogPager({
    limits: { logSize: 64 * MiB },
    getBlobStore: (instance) => ({
      findMissing: async (digests) => (stored.has(instance) ? [] : digests),
      async *read(_, { range }) {
        yield stored.get(instance).subarray(range.start, range.end);
      },
    }),
  });
  const digests = new Map([...stored].map(([instance, data]) => [instance, digestText(blob(data.toString()))]));
  return (instance, search = '') =>
    pager.read(
      { kind: 'blob', instance, digest: digests.get(instance) },
      { position: { at: 'end' }, search, match: 0 },
      { signal: new AbortController().signal },
    );
}

test('a short log is served while long ones are indexed and searched, and their matches are all counted', async () => {
  const long = Buffer.from(`${'x'.repeat(993)}needle\n`.repeat(3000));
  const names = [...'abcdefgh'];
  const read = createPager(new Map([...names.map((name) => [name, long]), ['short', Buffer.from('one\n')]]));
  const finished = [];
  const pages = await Promise.all(
    [...names, 'short'].map((name) => read(name, 'needle').finally(() => finished.push(name))),
  );
  expect(finished[0]).toBe('short');
  expect(pages.map(({ lines, matches }) => [lines, matches])).toEqual([...names.map(() => [3000, 3000]), [1, 0]]);
});

test('a blob that has left the cache is no longer served from its index', async () => {
  const stored = new Map([['a', Buffer.from('one\n')]]);
  const read = createPager(stored);
  expect((await read('a')).lines).toBe(1);
  stored.clear();
  await expect(read('a')).rejects.toThrow('was not found');
});
