import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fromBinary } from '@bufbuild/protobuf';
import { expect, test } from 'vitest';
import { MINUTE } from '../../../src/lib/units.ts';
import { BuildEventSchema } from '../../../src/protocol/proto/bazel-events.ts';
import { QueryBuildEvents } from '../../../src/protocol/proto/build-events.ts';
import { bazelEvent, EventStream, printed, publish, started } from '../../support/build-events.ts';
import { api, apiRequest } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { APP_TOKEN, GITHUB_TOKEN } from './samples.ts';

const readLog = async (server, id) => (await apiRequest(server, `/builds/${id}/log`)).text;
const written = (value) => ({ event: { case: 'consoleOutput', value: { output: { case: 'binaryOutput', value } } } });

/** The console output of a build's stored events, joined for each channel. */
async function readStoredOutput({ client }, id) {
  const { streams } = await client.call(QueryBuildEvents.method.queryEventStreams, { buildIdPattern: `\\.${id}$` });
  const output = { stdout: '', stderr: '' };
  for (const { case: kind, value } of streams[0].events.map(({ event }) => event.event)) {
    if (kind === 'consoleOutput') output.stdout += Buffer.from(value.output.value).toString();
    const progress = kind === 'bazelEvent' ? fromBinary(BuildEventSchema, value.value).payload.value : {};
    output.stdout += progress.stdout ?? '';
    output.stderr += progress.stderr ?? '';
  }
  return output;
}

onEachDatabase((start) => {
  test('a secret that is split between events, batches and servers is stored nowhere, and no other text is lost', async () => {
    const clock = new ManualClock();
    const first = await start({ clock });

    await publish(
      first,
      'bytes',
      [...Buffer.from(`\x1b[32m${GITHUB_TOKEN} key=len`)].map((byte) => written(Uint8Array.of(byte))),
    );
    expect(await readLog(first, 'bytes')).toBe('\x1b[32m<REDACTED> key=len');
    expect((await readStoredOutput(first, 'bytes')).stdout).toBe('\x1b[32m<REDACTED> key=len');

    const lost = new EventStream(first, 'lost');
    await lost.send([bazelEvent('progress', { stderr: GITHUB_TOKEN.slice(0, 20), stdout: ' see https://exam' })]);
    lost.vanish();
    await expect.poll(async () => (await api(first, '/builds/lost')).state).toBe('disconnected');

    // The client does not come back in time, so its last output is added to the log.
    const lostLog = ' see https://<REDACTED>exam';
    await clock.advanceUntil(expect.poll(() => readLog(first, 'lost')).toBe(lostLog), MINUTE / 4);

    // This stream opens only now, because it would seem abandoned too while the clock races.
    const stream = new EventStream(first, 'b');
    const both = bazelEvent('progress', { stderr: `got ${APP_TOKEN.slice(0, 70)}`, stdout: 'and DB_PASS' });
    await stream.send([started(), both]);
    await stream.send([bazelEvent('progress', { stdout: 'WORD=sword' })]);
    expect(await readLog(first, 'b')).toBe('got and DB_PASSWORD=');
    await first.drain();
    const files = readdirSync(first.dataDir).filter((name) => name.includes('.sqlite'));
    const stored = files.map((name) => readFileSync(join(first.dataDir, name), 'latin1')).join('');
    expect(stored).not.toMatch(/sword|ghs_1234|ghp_a1/);

    const server = await start({ dataDir: first.dataDir });
    await Object.assign(new EventStream(server, 'b'), { next: 2 }).end(
      both,
      bazelEvent('progress', { stdout: 'WORD=sword' }),
      printed(`${APP_TOKEN.slice(70)}\nsorted(xs, key=le`),
      bazelEvent('progress', { stdout: 'fish\n' }),
      printed('n)'),
    );
    expect(await readLog(server, 'b')).toBe('got and DB_PASSWORD=<REDACTED>\nsorted(xs, key=<REDACTED>\nlen)');
    expect(await readStoredOutput(server, 'b')).toEqual({
      stderr: 'got <REDACTED>\nsorted(xs, key=len)',
      stdout: 'and DB_PASSWORD=<REDACTED>\n',
    });

    const rest = bazelEvent('progress', { stderr: `${GITHUB_TOKEN.slice(20)}\n`, stdout: 'ple.com\n' });
    await Object.assign(new EventStream(server, 'lost'), { next: 2 }).end(rest);
    expect(await readStoredOutput(server, 'lost')).toEqual({
      stderr: '<REDACTED>\n',
      stdout: ' see https://example.com\n',
    });
  });
});
