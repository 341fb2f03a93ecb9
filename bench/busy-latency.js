// The p99 of a small call while large uploads keep a full store evicting, against that on the idle server, in turns.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createHistogram } from 'node:perf_hooks';
import { setTimeout } from 'node:timers/promises';
import { MiB } from '../dist/core/units.js';
import { ContentAddressableStorage } from '../dist/proto/reapi.js';
import { uploader } from './large-loads.js';
import { judge, startKiln } from './server.js';
import { newBlobs, store } from './small-loads.js';
import { check, framed, Target } from './target.js';

const { findMissingBlobs } = ContentAddressableStorage.method;
const [ROUNDS, UPLOADS] = [4, 6];

/** In a process of its own, so that the small calls do not wait for it in the client. */
function uploadWhenAsked(address) {
  const upload = uploader(new Target({ name: 'kiln', address }), 64 * MiB, false);
  process.on('disconnect', process.exit).on('message', async () => {
    for (let count = 0; count < UPLOADS; count++) await upload();
    process.send('done');
  });
}

async function measure() {
  const { port } = await startKiln(['--slots', '0', '--max-size', '256M']);
  const target = new Target({ name: 'kiln', address: `127.0.0.1:${port}` });
  const child = fork(process.argv[1], [target.address]);
  const upload = () => child.send('go') && once(child, 'message');
  await upload();
  const blobDigests = (await store(target, newBlobs(10))).map(({ digest }) => digest);
  const request = [framed(findMissingBlobs, { blobDigests })];
  const callUntil = async (ending, latencies) => {
    let hasEnded = false;
    void ending.then(() => (hasEnded = true));
    for (; !hasEnded; await setTimeout(1)) {
      const start = performance.now();
      check((await target.ask(findMissingBlobs, request)).length === 0, 'a blob in use was evicted');
      latencies.record(Math.ceil(1000 * (performance.now() - start)));
    }
  };
  const [idle, busy] = [createHistogram(), createHistogram()];
  await callUntil(setTimeout(3000), createHistogram());
  for (let round = 0; round < ROUNDS; round++) {
    await callUntil(setTimeout(2000), idle);
    await callUntil(upload(), busy);
  }
  const [calm, loaded] = [idle, busy].map((latencies) => latencies.percentile(99) / 1000);
  judge(loaded <= 5 * calm, `the p99 is ${loaded} ms against ${calm} ms: ${(loaded / calm).toFixed(1)}; at most 5`);
  process.exit();
}

if (process.send) uploadWhenAsked(process.argv[2]);
else await measure();
