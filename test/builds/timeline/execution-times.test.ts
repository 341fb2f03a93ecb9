import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import { expect, test } from 'vitest';
import { measureExecution } from '../../../src/execution/scheduler/execution-times.ts';
import { DAY, SECOND } from '../../../src/lib/units.ts';
import { TestBot } from '../../support/bot.ts';
import { TestBuild } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { testServer } from '../../support/server.ts';
import { workerTimes } from './worker-times.ts';

const JOB = { queued_at: 1000, started_at: 5000 };
const PHASES = workerTimes(200, 3000, 500);

test.each([
  ['the whole job', JOB, [990, 9000], PHASES, [4000, 200, 3000, 500, 4000]],
  ['a job that was already queued', JOB, [4000, 9000], PHASES, [1000, 200, 3000, 500, 4000]],
  ['a job that was already running', JOB, [7200, 9000], PHASES, [0, 0, 1000, 500, 1800]],
  ['a job that had ended', JOB, [9500, 9500], PHASES, [0, 0, 0, 0, 0]],
  ['a job whose worker gives no times', JOB, [990, 9000], undefined, [4000, 0, 4000, 0, 4000]],
  ['a job whose worker claims too much', JOB, [990, 9000], workerTimes(200, DAY, 500), [4000, 200, 3800, 0, 4000]],
  ['a job that never started', { ...JOB, started_at: null }, [990, 3000], undefined, [2000, 0, 0, 0, undefined]],
])('a call that waited for %s counts only its own time', (_, job, [start, end], metadata, expected) => {
  const { queuedMs, inputFetchMs, runMs, outputUploadMs, workerMs } = measureExecution(job, { start, end }, metadata);
  expect([queuedMs, inputFetchMs, runMs, outputUploadMs, workerMs]).toEqual(expected);
});

test('each build sums its own waits for a worker, and the time that its hits saved', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock });
  const [first, joiner, reader] = [1, 2, 3].map(() => new TestBuild(server));
  const bot = await TestBot.join(server.client);
  const action = await server.client.action();
  const started = await first.client().start(action);
  clock.advance(3 * SECOND);
  const joined = await joiner.client().start(action);
  clock.advance(SECOND);
  const lease = await bot.take();
  clock.advance(2 * SECOND);
  await bot.finish(lease, { executionMetadata: workerTimes(100, 1500, 200) });
  await Promise.all([started.done, joined.done]);
  await reader.client().cached(action);
  expect((await first.read()).counts).toMatchObject({ queuedMs: 4000, savedMs: 0 });
  expect((await joiner.read()).counts).toMatchObject({ queuedMs: 1000, savedMs: 0 });
  expect((await reader.read()).counts).toMatchObject({ queuedMs: 0, savedMs: 1500 });

  const boastful = await server.client.action();
  const executionMetadata = {
    executionStartTimestamp: timestampFromMs(0),
    executionCompletedTimestamp: { seconds: 2n ** 62n },
  };
  await server.client.cache(boastful, { executionMetadata });
  await reader.client().cached(boastful);
  expect((await reader.read()).counts).toMatchObject({ hits: 2, savedMs: 1500 + DAY });
});
