import { expect, test } from 'vitest';
import { concatChunks } from '../../../src/lib/bytes.ts';
import { KiB } from '../../../src/lib/units.ts';
import { LOG_CUT_NOTE } from '../../../src/protocol/log-notes.ts';
import { unpackExecuteMetadata } from '../../../src/transport/client/execution-client.ts';
import { followRemoteLog } from '../../../src/transport/client/log-client.ts';
import { TestBot } from '../../support/bot.ts';
import { gate } from '../../support/gate.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { workerProcess } from '../../support/processes.ts';
import { thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres, startRedis } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const UNCONFINED = ['--sandbox', 'none'];
const text = (bytes) => Buffer.from(bytes).toString();

/** Waits for an operation to name its log streams, and returns readers of its stdout and stderr. */
async function followOutput({ updates }, client) {
  await expect.poll(() => unpackExecuteMetadata(updates.at(-1)).stdoutStreamName).not.toBe('');
  const { stdoutStreamName, stderrStreamName } = unpackExecuteMetadata(updates.at(-1));
  return [stdoutStreamName, stderrStreamName].map((name) => followRemoteLog(client.remote, name));
}

/** Runs an action through `client`, and reads its output through `reader` while the action is paused half-way. */
async function expectLiveOutput(client, reader) {
  const held = gate();
  const run = await client.start(
    await client.action({ run: `echo early; echo warning >&2; ${held.command}; echo late` }),
  );
  const [stdout, stderr] = await followOutput(run, reader);
  expect([text((await stdout.next()).value), text((await stderr.next()).value)]).toEqual(['early\n', 'warning\n']);
  expect(await client.stage(run.name)).toBe('EXECUTING');
  held.open();
  expect([text(await concatChunks(stdout)), text(await concatChunks(stderr))]).toEqual(['late\n', '']);
  return (await run.done).result;
}

describeWith(['PostgreSQL', 'Redis'], 'on two replicas', () => {
  test('a line that an action prints reaches a reader on the other before the action ends', async () => {
    const [url, redis] = [await (await startPostgres(thisTest)).newDatabase(), await startRedis(thisTest)];
    const services = [
      casOver(`!redis-storage {${redis.newDatabase().keys}}`),
      `!execution {scheduler: !sql-scheduler {storage: *served, connection-string: "${url}"}}`,
      `!logstream {stream-storage: !redis-logstream-storage {${redis.newDatabase().keys}}}`,
    ];
    const config = configWith(services.join());
    const [first, second] = [await testServer({ config }), await testServer({ config })];
    await workerProcess(first.grpcUrl, UNCONFINED);
    const { stdoutDigest } = await expectLiveOutput(first.client, second.client);
    expect(await second.client.text(stdoutDigest)).toBe('early\nlate\n');
  });
});

test("the streams may be on a server of their own, which the scheduler's logstream names", async () => {
  const logs = await testServer({ config: configWith('!logstream {}') });
  const scheduler = `!sql-scheduler {storage: *served, logstream: {url: "${logs.grpcUrl}"}}`;
  const config = configWith(`${casOver('!lru-storage {size: 1M}')}, !execution {scheduler: ${scheduler}}`);
  const { grpcUrl, client, logged } = await testServer({ config });
  await workerProcess(grpcUrl, [...UNCONFINED, '--logstream-remote', logs.grpcUrl]);
  await expectLiveOutput(client, logs.client);

  await logs.drain();
  expect((await client.run({ run: 'echo unstreamed' })).stdout).toBe('unstreamed\n');
  expect(logged).toContainEqual(expect.stringContaining('actions run without log streams'));
});

test.each([
  ['logSize', 10 * KiB],
  ['keptLogs', 0],
])('output past %s is missing from the stream, which says so, and whole in the result', async (limit, kept) => {
  const { grpcUrl, client } = await testServer({ limit: { [limit]: 10 * KiB } });
  await workerProcess(grpcUrl, UNCONFINED);
  const held = gate();
  const run = await client.start(
    await client.action({ run: `${held.command}; dd if=/dev/zero bs=50000 count=1 status=none` }),
  );
  const [stdout] = await followOutput(run, client);
  held.open();
  expect(Buffer.from(await concatChunks(stdout)).toString()).toBe('\0'.repeat(kept) + LOG_CUT_NOTE);
  expect((await run.done).result.stdoutDigest.sizeBytes).toBe(50_000n);
});

test('readers are released when a worker is lost, and the next attempt has streams of its own', async () => {
  const { client } = await testServer();
  const run = await client.start(await client.action());
  const bot = await TestBot.join(client, { id: 'restarts' });
  await bot.take();
  const [stdout] = await followOutput(run, client);
  const first = unpackExecuteMetadata(run.updates.at(-1)).stdoutStreamName;
  expect(first).toMatch(/logstreams\/[^/]+$/);

  await (await TestBot.join(client, { id: 'restarts' })).take();
  expect((await stdout.next()).done).toBe(true);
  await expect.poll(() => ['', first].includes(unpackExecuteMetadata(run.updates.at(-1)).stdoutStreamName)).toBe(false);
});
