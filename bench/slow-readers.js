// Measures the server's peak resident memory while 1,000 clients each take the start of a 64 MiB blob, and then stall.
import { readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { MiB } from '../dist/lib/units.js';
import { ByteStream } from '../dist/protocol/proto/bytestream.js';
import { BazelHeaders } from './bazel-headers.js';
import { createUploader } from './large-loads.js';
import { frameRequest } from './messages.js';
import { connectTarget, judge, startKiln } from './server.js';
import { check } from './target.js';
import { INITIAL_WINDOW, WireClient } from './wire-client.js';

const { read } = ByteStream.method;
const READERS = 1000;

for (const zstd of [false, true]) {
  const server = await startKiln(['--slots', '0']);
  const target = connectTarget(server);
  const request = [frameRequest(read, { resourceName: await createUploader(target, { size: 64 * MiB, zstd })() })];
  const headers = new BazelHeaders({ address: target.address, timeoutSeconds: 600 });
  let received = 0;
  let ended = 0;
  const countEnd = () => ended++;
  const readers = Array.from({ length: READERS }, () => new WireClient(target.address, { stalls: true }));
  for (const reader of readers)
    reader.call(headers.next(read), request, ({ length }) => (received += length)).then(countEnd, countEnd);
  for (const deadline = Date.now() + 120_000; received < READERS * INITIAL_WINDOW; await setTimeout(200))
    check(ended === 0 && Date.now() < deadline, 'a reader was not served');
  await setTimeout(1000);
  const peak = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.child.pid}/status`, 'utf8'))[1] / 1024;
  judge(peak < 512, `${zstd ? 'zstd' : 'plain'} readers take the server to ${peak.toFixed(0)} MiB; under 512`);
  for (const client of [target, ...readers]) client.close();
  await server.stop();
}
