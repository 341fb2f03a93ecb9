// Times three very large calls, and reports the worst latency of a small call while the server answers each.
// --files scales all three.
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { ActionCache, ContentAddressableStorage } from '../dist/protocol/proto/reapi.js';
import { BlobSet, encodeLookup, type HashedBlob, hashBlob, storeBlobs } from './blobs.ts';
import { uploadBlob } from './large-loads.ts';
import { LatencyProbe } from './latency-probe.ts';
import { bytesField, digestField, FieldReader, frameRequest, splitMessages } from './messages.ts';
import { formatNumber, printHeader, printRow } from './report.ts';
import { connectTarget, startKiln } from './server.ts';
import { median, percentile } from './statistics.ts';
import { checkAnswer, isOk } from './target.ts';

const { values: flags } = parseArgs({
  options: { files: { type: 'string', default: '100000' }, rounds: { type: 'string', default: '5' } },
});

const { batchUpdateBlobs, findMissingBlobs, getTree } = ContentAddressableStorage.method;
const { getActionResult, updateActionResult } = ActionCache.method;
const FILE_SIZE = 32;
const FILES_PER_LEAF = 5;
const LEAVES_PER_BRANCH = 100;

const target = connectTarget(await startKiln(['--slots', '0']));
const probe = new LatencyProbe(target);
const files = new BlobSet(Number(flags.files), FILE_SIZE);
const fileHashes = files.hashes();

function splitIntoGroups<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, n) => items.slice(n * size, (n + 1) * size));
}

/** Encodes a `Directory` whose entries are all files (field 1) or all directories (field 2). */
function createDirectory(field: 1 | 2, digests: readonly HashedBlob['digest'][]): HashedBlob {
  const entries = digests.map(({ hash, sizeBytes }, index) => {
    const name = bytesField(1, `entry${String(index).padStart(6, '0')}`);
    return bytesField(field, name + digestField(2, hash, Number(sizeBytes)));
  });
  return hashBlob(Buffer.from(entries.join(''), 'latin1'));
}

/** The directories of a tree, with the root first. */
type Directories = readonly [HashedBlob, ...HashedBlob[]];

/** Stores the files, and three levels of directories over them. */
async function storeTree(): Promise<Directories> {
  const createParent = (children: readonly HashedBlob[]) =>
    createDirectory(
      2,
      children.map(({ digest }) => digest),
    );
  const fileDigests = fileHashes.map((hash) => ({ hash, sizeBytes: BigInt(FILE_SIZE) }));
  const leaves = splitIntoGroups(fileDigests, FILES_PER_LEAF).map((digests) => createDirectory(1, digests));
  const branches = splitIntoGroups(leaves, LEAVES_PER_BRANCH).map(createParent);
  const directories: Directories = [createParent(branches), ...branches, ...leaves];
  await storeBlobs(target, files);
  for (const requests of splitIntoGroups(directories, 1000)) {
    const { responses } = await target.request(batchUpdateBlobs, { requests });
    checkAnswer(responses.every(isOk), 'a directory was refused');
  }
  return directories;
}

async function prepareHit(directories: Directories) {
  const fields = directories.map(({ data }, index) => bytesField(index === 0 ? 1 : 2, data.latin1Slice()));
  const tree = hashBlob(Buffer.from(fields.join(''), 'latin1'));
  await uploadBlob(target, tree);
  const actionDigest = hashBlob(Buffer.from('an action with a large output')).digest;
  const actionResult = { outputDirectories: [{ path: 'out', treeDigest: tree.digest }] };
  const store = () => target.request(updateActionResult, { actionDigest, actionResult });
  const hit = async () => {
    const { outputDirectories } = await target.request(getActionResult, { actionDigest });
    checkAnswer(outputDirectories[0]?.treeDigest?.hash === tree.digest.hash, 'the tree of the result');
  };
  return { store, hit };
}

function prepareGetTree(directories: Directories): () => Promise<void> {
  const request = [frameRequest(getTree, { rootDigest: directories[0].digest })];
  return async () => {
    let received = 0;
    for (const page of splitMessages(await target.send(getTree, request)))
      for (const fields = new FieldReader(page, 0); fields.find(1); ) received++;
    checkAnswer(received === directories.length, 'the number of directories');
  };
}

/** Half of the digests are missing. Only their number is checked, since the check is part of the time. */
function prepareLargeLookup(): () => Promise<void> {
  const absent = new BlobSet(files.count, FILE_SIZE);
  const request = [
    encodeLookup(
      fileHashes.map((hash, n) => (n % 2 ? absent.hash(n) : hash)),
      FILE_SIZE,
    ),
  ];
  return async () => {
    let missing = 0;
    for (const fields = new FieldReader(await target.send(findMissingBlobs, request)); fields.find(2); ) missing++;
    checkAnswer(missing === Math.floor(files.count / 2), 'the number of missing blobs');
  };
}

async function measure(title: string, call: () => Promise<unknown>, rounds = Number(flags.rounds)): Promise<void> {
  const times: number[] = [];
  const latencies = await probe.during(async () => {
    for (let round = 0; round < rounds; round++) {
      const calledAt = performance.now();
      await call();
      times.push(performance.now() - calledAt);
    }
  });
  printRow(title, ...[times[0] ?? Number.NaN, median(times), percentile(latencies, 100)].map(formatNumber));
}

const directories = await storeTree();
const { store, hit } = await prepareHit(directories);
const count = formatNumber(files.count);
printHeader('Call', 'First, ms', 'Median, ms', 'Worst small call meanwhile, ms');
await measure(`Storing a result with a tree of ${count} files`, store, 1);
await measure('A hit on that result', hit);
await measure(`GetTree of ${formatNumber(directories.length)} directories`, prepareGetTree(directories));
await measure(`FindMissingBlobs of ${count}`, prepareLargeLookup());
printRow('None, for a second', '', '', formatNumber(percentile(await probe.during(() => setTimeout(1000)), 100)));
process.exit();
