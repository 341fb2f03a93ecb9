import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { blob, failure } from '../../support/blobs.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { request } from '../../support/http.ts';
import { testServer } from '../../support/server.ts';
import { damagedBytes, damagedJson, damagedText, times } from './damage.ts';

/* These parsers are inside services, so they are given their input through a server. */

test('a path of the HTTP cache gets the blob that it names, a miss or a refusal', async () => {
  const { httpUrl } = await testServer({ httpPort: 0 });
  const { digest, data } = blob(100);
  await request(`${httpUrl}/cache/cas/${digest.hash}`, { method: 'PUT', body: data });
  expect((await request(`${httpUrl}/cache/cas/${digest.hash}`)).bytes.equals(data)).toBe(true);

  const sound = fc.constantFrom(`cas/${digest.hash}`, `a/b/cas/${digest.hash}`, `a/ac/${digest.hash}`);
  const path = damagedText(sound, ['ac/', 'cas/', 'blobs/', '%00', '%2F', '%2e%2e/', '%ff', '%c3']);
  const property = fc.asyncProperty(path, async (given) => {
    const sendable = given.toWellFormed().replace(/[^!-~]+/gu, encodeURIComponent);
    const { status, bytes, text } = await request(httpUrl, { path: `/cache/${sendable}` });
    expect([200, 400, 404]).toContain(status);
    if (status !== 200) return void expect(text).toMatch(/\w/);
    expect(sendable).toContain(digest.hash);
    expect(bytes.equals(data)).toBe(true);
  });
  await fc.assert(property, times(2));
});

onEachDatabase((serverOnIt) => {
  test('a token of ListOperations gets a page or a refusal', async () => {
    const { client } = await serverOnIt();
    const names = [];
    while (names.length < 3) names.push((await client.start(await client.action())).name);
    const filter = 'sort_order=stage & sort_order=start_time(desc) & sort_order=tool_name';
    const list = (pageToken) => client.call(Operations.method.listOperations, { filter, pageSize: 1, pageToken });
    const sound = Buffer.from((await list('')).nextPageToken, 'base64url');

    const fields = JSON.parse(sound);
    const json = fc.oneof(
      damagedJson(fc.constant(fields)),
      fc.tuple(fc.nat(fields.length - 1), fc.maxSafeInteger()).map(([at, integer]) => fields.with(at, integer)),
    );
    const token = fc.oneof(
      damagedBytes(fc.constant(sound)),
      json.map((value) => Buffer.from(JSON.stringify(value) ?? '')),
    );
    const property = fc.asyncProperty(token, (given) =>
      list(given.toString('base64url')).then(
        ({ operations }) => void expect(names).toEqual(expect.arrayContaining(operations.map(({ name }) => name))),
        (error) => void expect(error).toEqual(failure(Code.INVALID_ARGUMENT, 'page_token')),
      ),
    );
    await fc.assert(property, times(2));
  });
});
