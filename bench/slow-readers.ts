// Measures the server's peak resident memory while 1,000 clients each read the start of a 64 MiB blob, and then stall.
import { setTimeout } from 'node:timers/promises';
import { MiB } from '../dist/lib/units.js';
import { ByteStream } from '../dist/protocol/proto/bytestream.js';
import { BazelHeaders } from './bazel-headers.ts';
import { createUploader } from './large-loads.ts';
import { frameRequest } from './messages.ts';
import { readPeakResidentMiB } from './process-usage.ts';
import { printVerdict } from './report.ts';
import { connectTarget, startKiln } from './server.ts';
import { checkAnswer } from './target.ts';
import { INITIAL_WINDOW, WireClient } from './wire-client.ts';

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
    checkAnswer(ended === 0 && Date.now() < deadline, 'a reader was not served');
  await setTimeout(1000);
  const peak = readPeakResidentMiB(server.child.pid);
  printVerdict(peak < 512, `${zstd ? 'zstd' : 'plain'} readers take the server to ${peak.toFixed(0)} MiB; under 512`);
  for (const client of [target, ...readers]) client.close();
  await server.stop();
}
