import { toBinary } from '@bufbuild/protobuf';
import { beforeAll, describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { DigestSchema } from '../../../src/protocol/proto/reapi.ts';
import { blob, encodedResult, failure } from '../../support/blobs.ts';
import { openActionCache } from '../../support/parts.ts';
import { startS3 } from '../../support/s3.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startRedis } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';
import { actionCacheContract } from './contracts.ts';

const STORAGE = 'storage: !lru-storage {size: 64M}';
const lru = (more = '', count = 100) => `!lru-action-cache {${STORAGE}, max-cached-refs: ${count}, ${more}}`;
const result = (fields = {}) => encodedResult({ executionMetadata: { worker: 'w' }, ...fields });
const newKey = () => ({ instance: '', digest: blob(10).digest });
const runContract = (createYaml, options) =>
  actionCacheContract(async () => (await openActionCache(await createYaml())).cache, options);

const scope = suiteScope();

describe.each([
  ['!lru-action-cache', () => lru()],
  ['!with-cache-action-cache', () => `!with-cache-action-cache {cache: ${lru()}, fallback: ${lru()}}`],
  ['!mirrored-action-cache', () => `!mirrored-action-cache {first: ${lru()}, second: ${lru()}}`],
  [
    '!sharded-action-cache',
    () => `!sharded-action-cache {shards: [{name: a, cache: ${lru()}}, {name: b, cache: ${lru()}}]}`,
  ],
  ['!write-once-action-cache', () => `!write-once-action-cache {action-cache: ${lru()}}`, { replaces: false }],
  [
    '!remote-action-cache',
    async () => `!remote-action-cache {url: "${(await testServer()).grpcUrl}"}`,
    { byInstance: false },
  ],
])('%s', (_, createYaml, options) => runContract(createYaml, options));

describeWith(['seaweedfs'], '!s3action-cache', () => {
  let s3;
  beforeAll(async () => {
    s3 = await startS3(scope);
  });
  runContract(async () => `!s3action-cache {${STORAGE}, ${(await s3.newBucket({ templated: true })).keys}}`);
});

describeWith(['Redis'], '!redis-action-cache', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis(scope);
  });
  describe.each(['action-result', 'action-result-digest'])('of %s', (type) => {
    runContract(() => `!redis-action-cache {${STORAGE}, ${redis.newDatabase().keys}, entry-type: ${type}}`);
  });

  test("reads BuildGrid's entries, migrates them on request, and treats a malformed one as a miss", async () => {
    const { keys, run } = redis.newDatabase();
    const yaml = `!redis-action-cache {${STORAGE}, ${keys}, cache-key-salt: s, migrate-entries: yes}`;
    const { cache } = await openActionCache(yaml, { resultsByInstance: false });
    const key = { ...newKey(), instance: 'main' };
    const name = `action-cache.s.${key.digest.hash}_10`;
    const encoded = blob(result().bytes);
    await run((client) => client.set(name, encoded.data));
    expect((await cache.get(key)).message).toEqual(result().message);
    expect(await run((client) => client.getBuffer(name))).toEqual(Buffer.from(toBinary(DigestSchema, encoded.wire)));
    await run((client) => client.set(name, '\xff junk'));
    expect(await cache.get(key)).toBeUndefined();
  });

  test('is UNAVAILABLE while Redis is down, but a mirror still serves its hits', async () => {
    const { cache, inner } = await openActionCache(
      `!mirrored-action-cache {first: !redis-action-cache {${STORAGE}, ${redis.newDatabase().keys}}, second: ${lru()}}`,
    );
    const key = newKey();
    await cache.put(key, result());
    await redis.stop();
    thisTest.defer(redis.start);
    await expect((await inner((part) => part.first)).get(key)).rejects.toEqual(failure(Code.UNAVAILABLE));
    await expect(cache.get(newKey())).rejects.toEqual(failure(Code.UNAVAILABLE));
    expect((await cache.get(key)).message).toEqual(result().message);
  });
});

test.each([
  ['', undefined],
  ['cache-failed-actions: yes', 1],
])('with "%s", a failed action is served with exit code %s', async (setting, exitCode) => {
  const { cache } = await openActionCache(lru(setting));
  const key = newKey();
  await cache.put(key, result({ exitCode: 1 }));
  expect((await cache.get(key))?.exitCode).toBe(exitCode);
});

test('a read-only cache refuses writes, and a full one evicts its oldest entry', async () => {
  const readOnly = await openActionCache(lru('allow-updates: no'));
  await expect(readOnly.cache.put(newKey(), result())).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'read-only'));
  const { cache } = await openActionCache(lru('', 2));
  const keys = [newKey(), newKey(), newKey()];
  for (const key of keys) await cache.put(key, result());
  expect((await Promise.all(keys.map((key) => cache.get(key)))).map(Boolean)).toEqual([false, true, true]);
});

test('a write-once cache replaces a result only if it has lost its outputs', async () => {
  const { cache } = await openActionCache(`!write-once-action-cache {action-cache: ${lru()}}`);
  const key = newKey();
  await cache.put(key, result({ stdoutDigest: blob(10).wire }));
  await cache.put(key, result());
  await expect(cache.put(key, result())).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'write-once'));
});

test.each([
  ['with-cache', 'fallback', 'cache'],
  ['mirrored', 'second', 'first'],
  ['mirrored', 'first', 'second'],
])('a hit of a %s cache is copied from its %s to its %s', async (kind, source, target) => {
  const { cache, inner } = await openActionCache(`!${kind}-action-cache {${source}: ${lru()}, ${target}: ${lru()}}`);
  const key = newKey();
  await (await inner((part) => part[source])).put(key, result());
  expect((await cache.get(key)).message).toEqual(result().message);
  expect((await (await inner((part) => part[target])).get(key)).message).toEqual(result().message);
});
