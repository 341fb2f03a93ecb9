// The server's peak resident memory while 1,000 clients each take the start of a 64 MiB blob, and no more. Linux only.
import { readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { KiB, MiB } from '../dist/core/units.js';
import { ByteStream } from '../dist/proto/bytestream.js';
import { uploader } from './large-loads.js';
import { judge, startKiln } from './server.js';
import { check, framed, Target } from './target.js';
import { headersFor, WireClient } from './wire-client.js';

const { read } = ByteStream.method;
const [READERS, WINDOW] = [1000, 1024 * KiB];

for (const zstd of [false, true]) {
  const { port, child, stop } = await startKiln(['--slots', '0']);
  const target = new Target({ name: 'kiln', address: `127.0.0.1:${port}` });
  const request = [framed(read, { resourceName: await uploader(target, 64 * MiB, zstd)() })];
  let [received, ended] = [0, 0];
  const readers = Array.from({ length: READERS }, () => new WireClient(target.address, { window: WINDOW }));
  for (const reader of readers)
    reader
      .call(headersFor(read), request, ({ length }) => (received += length))
      .then(
        () => ended++,
        () => ended++,
      );
  for (const deadline = Date.now() + 120_000; received < READERS * WINDOW; await setTimeout(200))
    check(ended === 0 && Date.now() < deadline, 'a reader was not served');
  await setTimeout(1000);
  const peak = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1] / 1024;
  judge(peak < 512, `${zstd ? 'zstd' : 'plain'} readers take the server to ${peak.toFixed(0)} MiB; under 512`);
  for (const client of [target, ...readers]) client.close();
  await stop();
}
