import { randomBytes, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SignJWT } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { sliceBytes } from '../../../src/lib/bytes.ts';
import { compress } from '../../../src/lib/compression/zstd.ts';
import { Code } from '../../../src/lib/errors.ts';
import { DAY, KiB, MiB } from '../../../src/lib/units.ts';
import { ApiService } from '../../../src/protocol/proto/api.ts';
import { ByteStream } from '../../../src/protocol/proto/bytestream.ts';
import { ActionCache } from '../../../src/protocol/proto/reapi.ts';
import { blob, failure } from '../../support/blobs.ts';
import { bazelEvent, END, EventStream, fileIn, finished, started } from '../../support/build-events.ts';
import { api } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { executionLog } from '../../support/execution-log.ts';
import { guardedServer } from '../../support/keys.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const FROM_BAZEL = { requestMetadata: { actionId: 'bes-upload', toolInvocationId: 'mine' } };
const NOT_AN_UPLOADER = failure(Code.PERMISSION_DENIED, 'has the role read, and may not upload blobs or logs');

/** Returns a new log, which is a little over `size` bytes long. */
const newLog = (size = 20) => executionLog([{ args: [randomBytes(size).toString('base64')] }]);

/** Writes a blob with ByteStream, in messages of 100 KiB. */
function write({ channel, remote }, { data, digest }, { isCompressed, name } = {}) {
  const path = `uploads/${randomUUID()}/${isCompressed ? 'compressed-blobs/zstd' : 'blobs'}/${digest.hash}/${digest.size}`;
  const resourceName = name ?? [remote.instance, path].filter(Boolean).join('/');
  const parts = [...sliceBytes(isCompressed ? compress(data) : data, 100 * KiB)];
  const requests = parts.map((part, index) => ({
    resourceName,
    data: part,
    writeOffset: BigInt(index * 100 * KiB),
    finishWrite: index === parts.length - 1,
  }));
  return channel.clientStream(ByteStream.method.write, requests, { headers: remote.headers });
}

describe('a caller with the role read', () => {
  const scope = suiteScope();
  const clock = new ManualClock();
  let server;

  beforeAll(async () => {
    const limit = { readerLogSize: MiB, readerLogBytes: 2 * MiB };
    server = await guardedServer({ scope, clock, limit, anonymousRole: 'read' });
  });

  test.each([
    [20, false],
    [20, true],
    [300 * KiB, false],
    [300 * KiB, true],
  ])("uploads a file of its build's events of %i bytes (compressed: %s)", async (size, isCompressed) => {
    const reader = server.as('read', FROM_BAZEL);
    const file = blob(randomBytes(size));
    await write(reader, file, { isCompressed });
    expect(Buffer.from(await reader.bytes(file.wire)).equals(file.data)).toBe(true);

    const disguised = { data: file.data, digest: blob(randomBytes(size)).digest };
    await expect(write(reader, disguised, { isCompressed })).rejects.toEqual(failure(Code.INVALID_ARGUMENT));
    expect(await reader.has(disguised)).toBe(false);
  });

  test('resumes such an upload, as Bazel does after a failure', async () => {
    const { data, digest } = blob(randomBytes(1000));
    const resourceName = `uploads/${randomUUID()}/blobs/${digest.hash}/${digest.size}`;
    const reader = server.as('read', FROM_BAZEL);
    const send = (request) =>
      reader.channel.clientStream(ByteStream.method.write, [{ resourceName, ...request }], {
        headers: reader.remote.headers,
      });
    const query = (client) => client.remote.call(ByteStream.method.queryWriteStatus, { resourceName });
    await send({ data: data.subarray(0, 400) });
    expect(await query(reader)).toMatchObject({ committedSize: 400n, complete: false });
    await expect(query(server.as('read'))).rejects.toEqual(NOT_AN_UPLOADER);
    await send({ data: data.subarray(400), writeOffset: 400n, finishWrite: true });
    expect(await query(reader)).toMatchObject({ committedSize: 1000n, complete: true });
  });

  test('uploads in no other way, and writes no result', async () => {
    const reader = server.as('read', FROM_BAZEL);
    const log = newLog();
    for (const requestMetadata of [{ actionId: 'bes-upload' }, { actionId: 'other', toolInvocationId: 'mine' }])
      await expect(write(server.as('read', { requestMetadata }), log)).rejects.toEqual(NOT_AN_UPLOADER);
    await expect(write(reader, log, { name: 'a/logStreams/b/c' })).rejects.toEqual(NOT_AN_UPLOADER);
    await expect(reader.put(log)).rejects.toEqual(NOT_AN_UPLOADER);
    await expect(
      reader.call(ActionCache.method.updateActionResult, { actionDigest: log.wire, actionResult: {} }),
    ).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'may not write results'));
    await expect(write(server.connect(FROM_BAZEL), log)).rejects.toEqual(
      failure(Code.UNAUTHENTICATED, 'a credential is needed to upload'),
    );
    expect(await reader.has(log)).toBe(false);
  });

  test('has a size limit, and an allowance of its own that refills', async () => {
    const reader = server.holding(await server.newKey({ name: 'busy', role: 'read' }), FROM_BAZEL);
    await expect(write(reader, newLog(MiB))).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'reader-log-size=SIZE'));
    for (let count = 0; count < 2; count++) await write(reader, newLog(900 * KiB));
    const third = newLog(900 * KiB);
    await expect(write(reader, third)).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'reader-log-bytes=SIZE'));
    expect(await reader.has(third)).toBe(false);
    await write(server.as('read', FROM_BAZEL), newLog());
    clock.advance(DAY / 2);
    await write(reader, third);
    expect(await reader.has(third)).toBe(true);
  });

  test("is not offered a build's execution log for download", async () => {
    const key = server.keys.read;
    const [log, profile] = [newLog(), blob('profile')];
    const files = [fileIn(log, 'execution_log.binpb.zst'), fileIn(log, 'execution.log'), fileIn(profile, 'profile')];
    const events = [started(), finished(), bazelEvent('buildToolLogs', { log: files }), END];
    await new EventStream(server, 'logged', { key }).send(events);
    const page = await api(server, '/builds/logged', { key });
    expect(page.facts.logs.map((file) => file.text ?? 'link')).toEqual([
      expect.stringContaining('not redacted'),
      expect.stringContaining('not redacted'),
      'link',
    ]);
    const request = { selector: { invocationId: 'logged' }, includeBuildToolLogs: true };
    const { invocation } = await server.as('read').remote.call(ApiService.method.getInvocation, request);
    expect(invocation[0].buildToolLogs.map(({ hash }) => hash)).toEqual(['', '', profile.digest.hash]);
  });
});

test('a reader uploads its execution log only where the ACL allows it Write', async () => {
  const directory = tempDir();
  const secret = 'a shared secret of thirty-two bytes';
  writeFileSync(join(directory, 'secret'), secret);
  writeFileSync(join(directory, 'acl'), 'open: {allow: all}\nci: {allow: [{requests: [Read, FindMissingBlobs]}]}');
  const server = await testServer({
    config: `${configWith(casOver('!lru-storage {size: 1M}'), '*')}
builds: {sql: !sql-connection {connection-string: "sqlite:///${directory}/builds"}}
authorization: {method: jwt, algorithm: hs256, secret: ${directory}/secret, role-claim: role, acl-config: ${directory}/acl}`,
  });
  const claims = new SignJWT({ sub: 'alice', role: 'read' }).setExpirationTime('1h');
  const token = await claims.setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(secret));
  const writeIn = (instance) => write(server.connect({ credentials: { token }, instance, ...FROM_BAZEL }), newLog());
  await writeIn('open');
  for (const instance of ['ci', 'unlisted']) await expect(writeIn(instance)).rejects.toEqual(NOT_AN_UPLOADER);
});
