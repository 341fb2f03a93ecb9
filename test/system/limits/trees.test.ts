import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { Fetch } from '../../../src/protocol/proto/asset.ts';
import { ContentAddressableStorage as Cas, DirectorySchema, TreeSchema } from '../../../src/protocol/proto/reapi.ts';
import { tar } from '../../support/archives.ts';
import { blob, collect, failure } from '../../support/blobs.ts';
import { message } from '../../support/client.ts';
import { webServer } from '../../support/http.ts';
import { cappedServer } from './capped.ts';

/** The built-in worker has the same caps. The limit is lowered only so that a test can write that many files. */
const server = cappedServer([
  ...['--slots', '1', '--sandbox', 'none', '--fetch-network', '127.0.0.1/32'],
  ...['--limit', 'tree-entries=2000'],
]);

/** Each level holds the one below under all of `names`. */
function nested(levels, names) {
  const blobs = [message(DirectorySchema, {})];
  while (blobs.length <= levels)
    blobs.push(message(DirectorySchema, { directories: names.map((name) => ({ name, digest: blobs.at(-1).wire })) }));
  return { ...blobs.at(-1), blobs };
}

const [WIDE, DEEP] = [nested(40, ['a', 'b']), nested(513, ['d'])];
const HUGE = message(DirectorySchema, { directories: [{ name: 'a', digest: { ...WIDE.wire, sizeBytes: 2n ** 30n } }] });

describe('an input tree', () => {
  test.each([
    ['2^40 entries in 40 messages', WIDE, 'tree-entries'],
    ['513 levels', DEEP, 'tree-depth'],
    ['a directory of a gigabyte', { ...HUGE, blobs: [HUGE] }, 'message-size'],
  ])('with %s is refused', async (_, root, limit) => {
    expect((await server.client.run({ root })).status).toEqual(failure(Code.INVALID_ARGUMENT, limit));
  });

  test('is listed by GetTree without being expanded, as far as tree-depth', async () => {
    await server.client.put(...WIDE.blobs, ...DEEP.blobs);
    const list = ({ wire }) => collect(server.client.stream(Cas.method.getTree, { rootDigest: wire }));
    expect((await list(WIDE)).flatMap(({ directories }) => directories)).toHaveLength(41);
    await expect(list(DEEP)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'tree-depth'));
  });
});

test.each([
  ['too many files', 'mkdir out && cd out && seq 2001 | xargs touch', 'tree-entries'],
  ['600 levels', `mkdir -p out${'/d'.repeat(600)}`, 'tree-depth'],
])('an output tree with %s is refused', async (_, run, limit) => {
  expect((await server.client.run({ run, outputs: ['out'] })).status).toEqual(failure(Code.RESOURCE_EXHAUSTED, limit));
});

test.each([
  ['a working directory of a million levels', 1_000_000, 1, 'at most 4096 characters'],
  ['200,000 outputs below 2,000 levels', 2000, 200_000, 'over 4000000 parts'],
])('a command with %s is refused', async (_, levels, length, problem) => {
  const spec = {
    command: { workingDirectory: 'd/'.repeat(levels) },
    outputs: Array.from({ length }, (_, n) => `${n}`),
  };
  await expect(server.client.run(spec)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, problem));
});

describe('a cached result is a miss', () => {
  const links = Array.from({ length: 1500 }, (_, n) => ({ name: `${n}`, target: 'a' }));
  const treeOf = message(TreeSchema, { root: { symlinks: links } });
  const directory = message(DirectorySchema, { symlinks: links });
  const empties = blob(Buffer.alloc(4 * MiB, Buffer.of(0x12, 0)));

  test.each([
    ['2 million empty directories', empties, 'treeDigest'],
    ['a tree that fits', treeOf, 'treeDigest'],
    ['a directory that fits', directory, 'rootDirectoryDigest'],
  ])('if its outputs are %s, 20,000 times over', async (_, stored, field) => {
    const { client } = server;
    await client.put(stored);
    const action = await client.action();
    const outputDirectories = Array.from({ length: 20_000 }, (_, n) => ({ path: `${n}`, [field]: stored.wire }));
    await client.cache(action, { outputDirectories });
    await expect(client.cached(action)).rejects.toEqual(failure(Code.NOT_FOUND));
  });
});

test.each([
  ['too many entries', Array.from({ length: 30 }, (_, n) => ({ name: `${n}${'/d'.repeat(100)}` })), 'tree-entries'],
  ['600 levels', [{ name: 'd/'.repeat(600) }], 'tree-depth'],
])('an archive with %s is refused', async (_, entries, limit) => {
  const origin = await webServer({ '/a.tar': await tar(entries) });
  const fetching = server.client.call(Fetch.method.fetchDirectory, { uris: [`${origin.url}/a.tar`] });
  await expect(fetching).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED, limit));
});
