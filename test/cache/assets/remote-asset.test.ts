import { hash } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import { describe, expect, test } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { Code } from '../../../src/lib/errors.ts';
import { HOUR, MINUTE, MiB } from '../../../src/lib/units.ts';
import { Fetch, Push } from '../../../src/protocol/proto/asset.ts';
import { tar, zip, zstd } from '../../support/archives.ts';
import { blob, failure } from '../../support/blobs.ts';
import { file, link, tree } from '../../support/client.ts';
import { ManualClock } from '../../support/clock.ts';
import { scrape, webServer } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const fetchNetwork = ['127.0.0.1/32'];
const sri = (contents, algorithm = 'sha256') => ({
  'checksum.sri': `${algorithm}-${hash(algorithm, contents, 'base64')}`,
});
const redirect = (location) => (response) => response.writeHead(302, { location }).end();

function createAssetClient(client, origin) {
  const by =
    (method) =>
    (paths, qualifiers = {}, more = {}) =>
      client.call(method, {
        uris: [paths].flat().map((path) => (path.startsWith('/') ? origin.url + path : path)),
        qualifiers: Object.entries(qualifiers).map(([name, value]) => ({ name, value })),
        ...more,
      });
  return Object.fromEntries(
    Object.entries({ ...Fetch.method, ...Push.method }).map(([name, method]) => [name, by(method)]),
  );
}

async function setUp(pages, flags) {
  const clock = new ManualClock();
  const origin = await webServer(pages);
  const server = await testServer({ fetchNetwork, clock, ...flags });
  return { ...server, ...createAssetClient(server.client, origin), origin, clock };
}

describe('FetchBlob', () => {
  test.each(['sha256', 'sha384', 'sha512'])('checks a %s, and then serves it with no download', async (algorithm) => {
    const { fetchBlob, origin, client } = await setUp({ '/a': 'contents' });
    const qualifiers = { ...sri('contents', algorithm), 'bazel.canonical_id': 'id' };
    const { status, blobDigest, uri } = await fetchBlob('/a', qualifiers);
    expect([status.code, uri, await client.text(blobDigest)]).toEqual([Code.OK, `${origin.url}/a`, 'contents']);
    expect((await fetchBlob('/mirror', qualifiers)).blobDigest).toEqual(blobDigest);
    expect(origin.requests).toHaveLength(1);
    expect((await fetchBlob('/mirror', { ...qualifiers, 'bazel.canonical_id': 'other' })).status.code).toBe(
      Code.NOT_FOUND,
    );
  });

  test('stores nothing that has a wrong checksum or is truncated, and tries the next URI', async () => {
    const cut = (response) => response.writeHead(200, { 'content-length': 9 }).write('ri', () => response.destroy());
    const { fetchBlob, client } = await setUp({ '/wrong': 'wrong', '/right': 'right', '/cut': cut });
    expect((await fetchBlob('/wrong', sri('right'))).status).toEqual(
      failure(Code.ABORTED, sri('wrong')['checksum.sri']),
    );
    expect((await fetchBlob('/cut')).status.code).toBe(Code.UNAVAILABLE);
    expect((await fetchBlob(['/gone', '/wrong', '/cut', '/right'], sri('right'))).uri).toMatch(/right$/);
    expect([await client.has(blob('wrong')), await client.has(blob('ri'))]).toEqual([false, false]);
  });

  test('with no checksum downloads again each time, unless reuse-unchecked-for says otherwise', async () => {
    const defaultConfig = formatDefaultConfig({
      port: 0,
      httpPort: 0,
      slots: 0,
      runnerSlots: 0,
      dataDir: tempDir(),
      fetchNetwork,
    });
    const config = `${defaultConfig}        reuse-unchecked-for: 1h\n`;
    const fresh = await setUp({});
    const reusing = await setUp({}, { config, fetchNetwork: undefined });
    const fetched = async ({ origin, fetchBlob, client }, contents, ...more) => {
      origin.pages['/latest'] = contents;
      return client.text((await fetchBlob('/latest', ...more)).blobDigest);
    };
    expect([await fetched(fresh, 'v1'), await fetched(fresh, 'v2')]).toEqual(['v1', 'v2']);
    expect([await fetched(reusing, 'v1'), await fetched(reusing, 'v2')]).toEqual(['v1', 'v1']);
    reusing.clock.advance(MINUTE);
    expect(await fetched(reusing, 'v2', {}, { oldestContentAccepted: timestampFromMs(reusing.clock.now()) })).toBe(
      'v2',
    );
    reusing.clock.advance(HOUR);
    expect(await fetched(reusing, 'v3')).toBe('v3');
  });

  test('downloads once for callers that ask at the same time', async () => {
    const held = [];
    const server = await setUp({ '/slow': (response) => held.push(response) });
    const fetches = Array.from({ length: 10 }, () => server.fetchBlob('/slow'));
    const misses = async () => (await scrape(server))['kiln_cache_lookups_total{cache="asset",outcome="miss"}'];
    await expect.poll(async () => [await misses(), held.length]).toEqual([10, 1]);
    held[0].end('shared');
    expect((await Promise.all(fetches)).map(({ blobDigest }) => blobDigest)).toEqual(
      Array(10).fill(blob('shared').wire),
    );
  });

  test("sends the caller's headers, but not on to another origin", async () => {
    const other = await webServer({ '/end': 'x' });
    const { fetchBlob, origin } = await setUp({ '/a': redirect('/b'), '/b': redirect(`${other.url}/end`) });
    const headers = { 'http_header:Authorization': 'all', 'http_header_url:1:Authorization': 'second' };
    expect((await fetchBlob(['/gone', '/a'], headers)).status.code).toBe(Code.OK);
    const sent = [...origin.requests, ...other.requests].map(({ headers }) => headers.authorization);
    expect(sent).toEqual(['all', 'second', 'second', undefined]);
  });

  test('sends every value of a repeated header, and refuses any other qualifier twice', async () => {
    const { fetchBlob, origin } = await setUp({ '/a': 'x' });
    const fetchWith = (...pairs) =>
      fetchBlob('/a', {}, { qualifiers: pairs.map(([name, value]) => ({ name, value })) });
    const { status } = await fetchWith(
      ['http_header:X-Team', 'for every URI'],
      ['http_header_url:0:X-Team', 'a'],
      ['http_header_url:0:x-team', 'b'],
      ['http_header:Cookie', 'c=1'],
      ['http_header:Cookie', 'd=2'],
    );
    expect([status.code, origin.requests[0].headers]).toMatchObject([
      Code.OK,
      { 'x-team': 'a, b', cookie: 'c=1; d=2' },
    ]);
    await expect(fetchWith(['bazel.canonical_id', 'a'], ['bazel.canonical_id', 'b'])).rejects.toEqual(
      failure(Code.INVALID_ARGUMENT, 'is given twice'),
    );
  });

  test.each([
    [{ 'http_header:Host': 'inner' }, 'Host'],
    [{ 'http_header:A': 'b\r\nc: d' }, 'header'],
    [{ 'checksum.sri': 'md5-AAAA' }, 'checksum.sri'],
    [{ 'checksum.sri': 'sha256-short' }, 'checksum.sri'],
    [{ 'vcs.branch': 'main' }, 'vcs.branch'],
  ])('refuses the qualifiers %j', async (qualifiers, text) => {
    const { fetchBlob, origin } = await setUp({ '/a': 'x' });
    await expect(fetchBlob('/a', qualifiers)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, text));
    expect(origin.requests).toEqual([]);
  });

  test('gives up on a stall, an oversized body or a redirect loop, and leaves the query out of the error', async () => {
    const pages = { '/silent': () => {}, '/large': Buffer.alloc(2 * MiB), '/loop?secret': redirect('/loop?secret') };
    const { fetchBlob, clock } = await setUp(pages, { limit: { blobSize: MiB } });
    expect((await fetchBlob('/large')).status).toEqual(failure(Code.RESOURCE_EXHAUSTED, 'blob-size'));
    expect((await fetchBlob('/loop?secret')).status).toEqual(failure(Code.ABORTED, /^[^?]*more than 10 redirects/));
    const silent = fetchBlob('/silent', {}, { timeout: { seconds: 5n } });
    expect((await clock.advanceUntil(silent, 1000)).status).toEqual(failure(Code.DEADLINE_EXCEEDED, '5s'));
  });
});

describe('the policy', () => {
  const denied = (text) => failure(Code.PERMISSION_DENIED, text);

  test('refuses loopback by default, as an address and after DNS', async () => {
    const { fetchBlob, origin } = await setUp({ '/a': 'x' }, { fetchNetwork: undefined });
    expect((await fetchBlob('/a')).status).toEqual(denied('127.0.0.1 is not a public address'));
    expect((await fetchBlob(`http://localhost:${origin.port}/a`)).status).toEqual(
      denied('localhost has no public address'),
    );
    expect(origin.requests).toEqual([]);
  });

  test.runIf(process.platform === 'linux')('is applied to each redirect', async () => {
    const inner = await webServer({ '/a': 'x' }, { host: '127.0.0.2' });
    const { fetchBlob } = await setUp({ '/inner': redirect(`${inner.url}/a`), '/file': redirect('file:///nowhere') });
    expect((await fetchBlob('/inner')).status).toEqual(denied('127.0.0.2 is not a public address'));
    expect((await fetchBlob('/file')).status).toEqual(denied('only http and https'));
    expect(inner.requests).toEqual([]);
  });

  test('allows only the hosts that are listed', async () => {
    const { fetchBlob, origin } = await setUp({ '/a': 'x' }, { fetchHost: ['localhost'] });
    expect((await fetchBlob(`http://localhost:${origin.port}/a`)).status.code).toBe(Code.OK);
    expect((await fetchBlob('/a')).status).toEqual(denied('allowed-hosts'));
  });

  test('lets a read-only key have what is cached, and start no download', async () => {
    const origin = await webServer({ '/a': 'x' });
    const { as } = await guardedServer({ fetchNetwork });
    const fetchAs = async (role) => (await createAssetClient(as(role), origin).fetchBlob('/a', sri('x'))).status.code;
    expect([await fetchAs('read'), await fetchAs('execute'), await fetchAs('read')]).toEqual([
      Code.PERMISSION_DENIED,
      0,
      0,
    ]);
  });
});

describe('FetchDirectory', () => {
  const ENTRIES = [
    { name: 'top/z', contents: 'last' },
    { name: './top/bin/run', contents: '#!/bin/sh', mode: 0o755 },
    { name: 'top/empty/' },
    { name: 'top/link', target: 'bin/run' },
  ];
  const TOP = { bin: { run: file('#!/bin/sh', { isExecutable: true }) }, empty: {}, link: link('bin/run'), z: 'last' };

  test.each([
    ['tar', () => tar(ENTRIES)],
    ['tar.gz', async () => gzipSync(await tar(ENTRIES))],
    ['tar.zst', async () => zstd(await tar(ENTRIES))],
    ['zip', () => zip(ENTRIES)],
  ])('unpacks a %s, whole or one directory of it', async (_, pack) => {
    const archive = await pack();
    const { fetchDirectory, client, origin } = await setUp({ '/a': archive });
    const expected = tree({ top: TOP });
    for (const _ of ['downloaded', 'cached']) {
      expect((await fetchDirectory('/a', sri(archive))).rootDirectoryDigest).toEqual(expected.wire);
    }
    expect(origin.requests).toHaveLength(1);
    expect(await client.cas.findMissing(expected.blobs.map(({ digest }) => digest))).toEqual([]);
    expect((await fetchDirectory('/a', { directory: 'top' })).rootDirectoryDigest).toEqual(tree(TOP).wire);
    expect((await fetchDirectory('/a', { directory: '..' })).status.code).toBe(Code.NOT_FOUND);
  });

  test.each([
    ['a path that escapes it', () => tar([{ name: '../out', contents: '' }]), Code.ABORTED],
    ['a path that escapes a zip', () => zip([{ name: 'a/../../out', contents: '' }]), Code.ABORTED],
    [
      'a file under a link',
      () =>
        tar([
          { name: 'a', target: '/etc' },
          { name: 'a/b', contents: '' },
        ]),
      Code.ABORTED,
    ],
    [
      'no end',
      async () => gzipSync(await tar([{ name: 'a', contents: blob(9000).data }])).subarray(0, 4000),
      Code.ABORTED,
    ],
    [
      'a tar with no end',
      async () => (await tar([{ name: 'a', contents: blob(9000).data }])).subarray(0, 4000),
      Code.ABORTED,
    ],
    ['no archive in it', () => '<html>', Code.ABORTED],
    ['a bomb', async () => zstd(await tar([{ name: 'a', contents: Buffer.alloc(20 * MiB) }])), Code.RESOURCE_EXHAUSTED],
  ])('refuses an archive with %s', async (_, pack, code) => {
    const { fetchDirectory } = await setUp({ '/a': await pack() }, { limit: { blobSize: MiB } });
    const { status, rootDirectoryDigest } = await fetchDirectory('/a');
    expect([status.code, rootDirectoryDigest]).toEqual([code, undefined]);
  });
});

describe('Push', () => {
  test('names a blob by any URI and qualifiers, until it expires', async () => {
    const { pushBlob, fetchBlob, fetchDirectory, client, clock } = await setUp({});
    const pushed = blob(10);
    const qualifiers = { 'vcs.commit': 'abc' };
    const push = (more) =>
      pushBlob(
        ['urn:a', 'urn:b'],
        { ...qualifiers, ...more },
        { blobDigest: pushed.wire, expireAt: timestampFromMs(clock.now() + HOUR) },
      );
    await expect(push()).rejects.toEqual(failure(Code.FAILED_PRECONDITION, 'upload the asset'));
    await client.put(pushed);
    await expect(push(sri('other'))).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'checksum'));
    await push();
    expect(await fetchBlob(['urn:c', 'urn:b'], qualifiers)).toMatchObject({ uri: 'urn:b', blobDigest: pushed.wire });
    const misses = [await fetchBlob('urn:a'), await fetchDirectory('urn:a', qualifiers)];
    clock.advance(HOUR);
    misses.push(await fetchBlob('urn:a', qualifiers));
    expect(misses.map(({ status }) => status.code)).toEqual(Array(3).fill(Code.NOT_FOUND));
  });

  test('names a directory only once all of it is stored', async () => {
    const { pushDirectory, fetchDirectory, client } = await setUp({});
    const root = tree({ deep: { late: file('late', { stored: false }) } });
    const push = () => pushDirectory('urn:d', {}, { rootDirectoryDigest: root.wire });
    await client.put(...root.blobs);
    await expect(push()).rejects.toEqual(failure(Code.FAILED_PRECONDITION));
    await client.put(blob('late'));
    await push();
    expect((await fetchDirectory('urn:d')).rootDirectoryDigest).toEqual(root.wire);
  });
});

test('a stalled download is abandoned for the next URI', async () => {
  const { fetchBlob, clock, origin, client } = await setUp({ '/silent': () => {}, '/a': 'x' });
  const fetching = fetchBlob(['/silent', '/a']);
  await expect.poll(() => origin.requests.length).toBe(1);
  clock.advance(MINUTE);
  expect(await client.text((await fetching).blobDigest)).toBe('x');
});

describe('an archive that would give a wrong tree is refused', () => {
  const files = ['a', 'b'].map((name) => ({ name, contents: 'hello' }));
  const edited = (bytes, edit) => Buffer.from(edit(bytes.toString('latin1')), 'latin1');
  test.each([
    ['truncated', async () => (await tar(files)).subarray(0, 1024)],
    ['truncated', async () => gzipSync('')],
    ['damaged', async () => edited(await zip(files), (text) => text.replaceAll('\x86\xa6\x106', '0000'))],
    ['not UTF-8', async () => edited(await tar([{ name: 'é', contents: '' }]), (text) => text.replace('=Ã©', '=éé'))],
  ])('as %s', async (problem, archive) => {
    const { fetchDirectory } = await setUp({ '/a': await archive() });
    expect((await fetchDirectory('/a')).status.message).toContain(problem);
  });
});
