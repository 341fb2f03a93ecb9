// Cache throughput with the request log against a server that keeps no builds. The two take turns, and the one that
// waits is stopped, so all of its background work falls in its own turns.
// Arguments: workloads, or none for all; and --short-builds, to have a build end and be compacted every three seconds.
import { randomBytes, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { defaultConfigText } from '../dist/config/default-config.js';
import { blobOf } from '../dist/core/blob.js';
import { toDigestMessage } from '../dist/core/digest.js';
import { SHA256 } from '../dist/core/digest-function.js';
import { ByteStream } from '../dist/proto/bytestream.js';
import { ActionCache, ContentAddressableStorage as Cas } from '../dist/proto/reapi.js';
import { writeAll } from '../dist/storage/blob-store.js';
import { endOfBuild, metadataHeader, prepare, RawClient } from './raw-client.js';
import { judge, scratchFolder, startKiln } from './server.js';

const TURN_MS = 250;
const [WARM_UP, TURNS] = [16, 120];
const LANES = 32;
const { values, positionals } = parseArgs({ options: { 'short-builds': { type: 'boolean' } }, allowPositionals: true });
const BUILD_TURNS = values['short-builds'] ? 12 : Number.POSITIVE_INFINITY;

const newBlob = () => blobOf(SHA256, randomBytes(2048));
const stored = Array.from({ length: 5000 }, newBlob);
const digests = stored.map(({ digest }) => toDigestMessage(digest));
const some = (number, count) => digests.slice((number * count) % digests.length).slice(0, count);
const resultOf = (number) => ({
  outputFiles: some(number, 10).map((digest, place) => ({
    path: `bazel-out/k8-opt/bin/p${number}/o${place}.o`,
    digest,
  })),
});
const cycling = (count, make) => {
  const calls = Array.from({ length: count }, (_, number) => make(number));
  return (number) => calls[number % count];
};

const hit = cycling(500, (number) => prepare(ActionCache.method.getActionResult, { actionDigest: digests[number] }));
const read = cycling(5000, (number) =>
  prepare(ByteStream.method.read, { resourceName: `blobs/${digests[number].hash}/2048` }),
);
const findMissing = cycling(50, (number) => prepare(Cas.method.findMissingBlobs, { blobDigests: some(number, 100) }));
const readBatch = cycling(50, (number) => prepare(Cas.method.batchReadBlobs, { digests: some(number, 100) }));
function write() {
  const { digest, data } = newBlob();
  return prepare(ByteStream.method.write, {
    resourceName: `uploads/u/blobs/${digest.hash}/2048`,
    data,
    finishWrite: true,
  });
}

/** Each makes the call of a number. The first is what Bazel sends for a mostly cached build. */
const MIX = [hit, read, read, hit, read, read, hit, read, findMissing, write];
const WORKLOADS = { mixed: (number) => MIX[number % MIX.length](number), hit, read, write, findMissing, readBatch };

async function start(records) {
  const dataDir = scratchFolder();
  const config = join(dataDir, 'kiln.yaml');
  const text = defaultConfigText({
    port: 0,
    httpPort: 0,
    slots: 0,
    runnerSlots: 0,
    dataDir,
    limit: { buildRequests: 4_000_000 },
  });
  writeFileSync(config, records ? text : text.replace('builds: {}', ''));
  const server = await startKiln([], { config });
  const client = new RawClient(server.port);
  await writeAll(server.cas, stored);
  for (let number = 0; number < 500; number++) {
    await client.call(
      prepare(ActionCache.method.updateActionResult, { actionDigest: digests[number], actionResult: resultOf(number) }),
    );
  }
  server.child.kill('SIGSTOP');
  return { ...server, client, records, calls: 0, ms: 0, next: 0 };
}

async function takeTurn(side, makeCall, { headers, ends, counts }) {
  side.child.kill('SIGCONT');
  const [begun, first] = [performance.now(), side.next];
  const lane = async () => {
    while (performance.now() - begun < TURN_MS)
      await side.client.call(makeCall(side.next), headers[side.next++ % headers.length]);
  };
  await Promise.all([
    ends && side.records && side.client.call(endOfBuild(ends)),
    ...Array.from({ length: LANES }, lane),
  ]);
  if (counts) Object.assign(side, { calls: side.calls + side.next - first, ms: side.ms + performance.now() - begun });
  side.child.kill('SIGSTOP');
}

function newBuild() {
  const id = randomUUID();
  const headerOf = ({ hash }, number) =>
    metadataHeader({
      toolInvocationId: id,
      actionId: hash,
      targetId: `//some/package:t${number}`,
      actionMnemonic: 'CppCompile',
    });
  return { id, headers: digests.slice(0, 2000).map(headerOf) };
}

const names = positionals.length > 0 ? positionals : Object.keys(WORKLOADS);
for (const name of names) {
  const sides = [await start(false), await start(true)];
  let build = newBuild();
  for (let turn = 1; turn <= WARM_UP + TURNS; turn++) {
    const ends = turn % BUILD_TURNS === 0 && build.id;
    if (ends) build = newBuild();
    for (const side of turn % 2 ? sides : sides.toReversed())
      await takeTurn(side, WORKLOADS[name], { headers: build.headers, ends, counts: turn > WARM_UP });
  }
  for (const side of sides) side.child.kill('SIGCONT');
  const metrics = await (await fetch(`${sides[1].httpUrl}/metrics`)).text();
  if (!/^kiln_request_log_dropped_total 0$/m.test(metrics)) throw new Error('requests were dropped');
  for (const side of sides) side.client.close();
  await Promise.all(sides.map((side) => side.stop()));
  const [plain, recording] = sides.map(({ calls, ms }) => (1000 * calls) / ms);
  const cost = 100 * (1 - recording / plain);
  judge(
    cost <= 5,
    `${name}: ${recording.toFixed(0)} calls/s against ${plain.toFixed(0)}, a cost of ${cost.toFixed(1)}%; at most 5%`,
  );
}
