// Staging a repeated action's 20,000 inputs, one of them changed, against `cp -al` of the same tree. The two take turns.
import { execFileSync } from 'node:child_process';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { create } from '@bufbuild/protobuf';
import { timestampMs } from '@bufbuild/protobuf/wkt';
import { writeBlobs } from '../dist/cache/storage/blob-store.js';
import { createBlob } from '../dist/protocol/blob.js';
import { toDigestMessage } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { ActionSchema, CommandSchema, DirectorySchema } from '../dist/protocol/proto/reapi.js';
import { encodeAsBlob } from '../dist/protocol/wire/messages.js';
import { executeRemotely } from '../dist/transport/client/execution-client.js';
import { judge, median, scratchDirectory, startKiln } from './server.js';

const FOLDERS = 200;
const FILES_IN_EACH = 100;
const WARM_UP = 3;
const ROUNDS = 15;

const server = await startKiln(['--slots', '1']);
const scratch = scratchDirectory();
const [original, linked] = [join(scratch, 'original'), join(scratch, 'linked')];
const encode = (schema, fields) => encodeAsBlob(SHA256, schema, create(schema, fields));
const nodes = (prefix, blobs) =>
  blobs.map(({ digest }, n) => ({ name: prefix + String(n).padStart(3, '0'), digest: toDigestMessage(digest) }));

/** Writes one folder to the disk and to the CAS. Only its first file differs from round to round. */
async function storeFolder(index, round) {
  const texts = Array.from({ length: FILES_IN_EACH }, (_, n) => `${index} ${n} ${n === 0 ? round : ''}\n`.repeat(100));
  const blobs = texts.map((text) => createBlob(SHA256, Buffer.from(text)));
  const files = nodes('file', blobs);
  const path = join(original, `folder${String(index).padStart(3, '0')}`);
  mkdirSync(path, { recursive: true });
  for (const [n, { name }] of files.entries()) writeFileSync(join(path, name), texts[n]);
  const directory = encode(DirectorySchema, { files });
  await writeBlobs(server.cas, [...blobs, directory]);
  return directory;
}

/** By the worker's own account: from its taking the action until the inputs are in place. */
async function stagingTime(folders) {
  const root = encode(DirectorySchema, { directories: nodes('folder', folders) });
  const command = encode(CommandSchema, { arguments: ['/bin/sh', '-c', 'set -- */*; exit $(($# != 20000))'] });
  const digests = { commandDigest: toDigestMessage(command.digest), inputRootDigest: toDigestMessage(root.digest) };
  const action = encode(ActionSchema, digests);
  await writeBlobs(server.cas, [root, command, action]);
  const { result, status, cachedResult } = await executeRemotely(server.remote, action.digest);
  if (result?.exitCode !== 0 || status?.code || cachedResult) throw new Error(`it did not run: ${status?.message}`);
  const { workerStartTimestamp, inputFetchCompletedTimestamp } = result.executionMetadata;
  return timestampMs(inputFetchCompletedTimestamp) - timestampMs(workerStartTimestamp);
}

function linkingTime() {
  const start = performance.now();
  execFileSync('cp', ['-al', original, linked]);
  const time = performance.now() - start;
  rmSync(linked, { recursive: true });
  return time;
}

const folders = [];
for (let index = 0; index < FOLDERS; index++) folders.push(await storeFolder(index, 0));
const samples = { 'cp -al': [], staging: [] };
for (let round = 1; round <= WARM_UP + ROUNDS; round++) {
  folders[round] = await storeFolder(round, round);
  samples['cp -al'].push(linkingTime());
  samples.staging.push(await stagingTime(folders));
}
await server.stop();

const [bare, kiln] = Object.entries(samples).map(([name, times]) => {
  const p50 = median(times.slice(WARM_UP));
  console.log(`${name}: p50 ${p50.toFixed(0)} ms`);
  return p50;
});
judge(kiln / bare <= 1.5, `the ratio of the medians is ${(kiln / bare).toFixed(2)}, and should be at most 1.5`);
