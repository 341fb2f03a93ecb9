// Compares the time to stage a repeated action's 20,000 inputs, one of them changed, with `cp -al` of the same tree.
// The two alternate.
import { execFileSync } from 'node:child_process';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { timestampMs } from '@bufbuild/protobuf/wkt';
import { writeBlobs } from '../dist/cache/storage/blob-store.js';
import { type Blob, createBlob } from '../dist/protocol/blob.js';
import { toDigestMessage } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { ActionSchema, CommandSchema, DirectorySchema } from '../dist/protocol/proto/reapi.js';
import { encodeMessageBlob, runAction } from './actions.ts';
import { printVerdict } from './report.ts';
import { createScratchDirectory, startKiln } from './server.ts';
import { median } from './statistics.ts';

const DIRECTORIES = 200;
const FILES_PER_DIRECTORY = 100;
const WARM_UP_ROUNDS = 3;
const ROUNDS = 15;

const server = await startKiln(['--slots', '1']);
const scratch = createScratchDirectory();
const original = join(scratch, 'original');
const linked = join(scratch, 'linked');

const formatName = (prefix: string, index: number) => prefix + String(index).padStart(3, '0');
const toNodes = (prefix: string, blobs: readonly Blob[]) =>
  blobs.map(({ digest }, index) => ({ name: formatName(prefix, index), digest: toDigestMessage(digest) }));

/** Writes one directory to the disk and to the CAS. Only its first file differs from round to round. */
async function storeDirectory(index: number, round: number): Promise<Blob> {
  const texts = Array.from({ length: FILES_PER_DIRECTORY }, (_, n) =>
    `${index} ${n} ${n === 0 ? round : ''}\n`.repeat(100),
  );
  const blobs = texts.map((text) => createBlob(SHA256, Buffer.from(text)));
  const path = join(original, formatName('directory', index));
  mkdirSync(path, { recursive: true });
  for (const [n, text] of texts.entries()) writeFileSync(join(path, formatName('file', n)), text);
  const directory = encodeMessageBlob(DirectorySchema, { files: toNodes('file', blobs) });
  await writeBlobs(server.cas, [...blobs, directory]);
  return directory;
}

/** Returns the time that the worker reports from its receiving the action until the inputs are in place. */
async function measureStaging(directories: readonly Blob[]): Promise<number> {
  const root = encodeMessageBlob(DirectorySchema, { directories: toNodes('directory', directories) });
  const command = encodeMessageBlob(CommandSchema, {
    arguments: ['/bin/sh', '-c', 'set -- */*; exit $(($# != 20000))'],
  });
  const digests = { commandDigest: toDigestMessage(command.digest), inputRootDigest: toDigestMessage(root.digest) };
  const action = encodeMessageBlob(ActionSchema, digests);
  await writeBlobs(server.cas, [root, command, action]);
  const { executionMetadata } = await runAction(server, action.digest);
  const start = executionMetadata?.workerStartTimestamp;
  const end = executionMetadata?.inputFetchCompletedTimestamp;
  if (!start || !end) throw new Error('the worker reported no times');
  return timestampMs(end) - timestampMs(start);
}

function measureLinking(): number {
  const start = performance.now();
  execFileSync('cp', ['-al', original, linked]);
  const time = performance.now() - start;
  rmSync(linked, { recursive: true });
  return time;
}

const directories: Blob[] = [];
for (let index = 0; index < DIRECTORIES; index++) directories.push(await storeDirectory(index, 0));
const linkingTimes: number[] = [];
const stagingTimes: number[] = [];
for (let round = 1; round <= WARM_UP_ROUNDS + ROUNDS; round++) {
  directories[round] = await storeDirectory(round, round);
  linkingTimes.push(measureLinking());
  stagingTimes.push(await measureStaging(directories));
}
await server.stop();

const linkingMs = median(linkingTimes.slice(WARM_UP_ROUNDS));
const stagingMs = median(stagingTimes.slice(WARM_UP_ROUNDS));
console.log(`cp -al: p50 ${linkingMs.toFixed(0)} ms`);
console.log(`staging: p50 ${stagingMs.toFixed(0)} ms`);
const ratio = stagingMs / linkingMs;
printVerdict(ratio <= 1.5, `the ratio of the medians is ${ratio.toFixed(2)}, and should be at most 1.5`);
