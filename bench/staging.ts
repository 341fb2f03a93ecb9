// Measures a worker's handling of 20,000 input files: the time to stage them when one has changed, the disk that
// concurrent actions take for them, and the bytes that are fetched after a restart. The sides of a comparison alternate.
//
//   --baseline CHECKOUT  also measures the build in another checkout
//   --sandbox none       measures a worker that cannot share inputs
import { execFileSync, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { timestampMs } from '@bufbuild/protobuf/wkt';
import { writeBlobs } from '../dist/cache/storage/blob-store.js';
import { KiB, MiB } from '../dist/lib/units.js';
import { type Blob, createBlob } from '../dist/protocol/blob.js';
import { type Digest, toDigestMessage } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { ActionSchema, CommandSchema, DirectorySchema } from '../dist/protocol/proto/reapi.js';
import { encodeMessageBlob, runAction } from './actions.ts';
import { formatNumber, printHeader, printRow, printVerdict } from './report.ts';
import { createScratchDirectory, KILN_PROGRAM, type KilnProcess, readMetric, startKiln } from './server.ts';
import { median } from './statistics.ts';

const DIRECTORIES = 200;
const FILES_PER_DIRECTORY = 100;
const WARM_UP_ROUNDS = 3;
const SLOTS = 4;
/** A difference between two builds that is within this ratio is noise. */
const NOISE = 1.1;

const { values: flags } = parseArgs({
  options: {
    baseline: { type: 'string' },
    sandbox: { type: 'string', default: 'auto' },
    rounds: { type: 'string', default: '15' },
  },
});
const scratch = createScratchDirectory();
const original = join(scratch, 'original');
const linked = join(scratch, 'linked');
const signals = createScratchDirectory();
const serverFlags = ['--slots', String(SLOTS), '--sandbox', flags.sandbox, '--sandbox-mount', signals];

/** One build of Kiln, and what was measured of it. */
interface Side {
  readonly program: string;
  server: KilnProcess;
  readonly samples: Map<string, number[]>;
}

const programs = [KILN_PROGRAM, ...(flags.baseline ? [join(flags.baseline, 'bin/kiln.js')] : [])];
const sides: Side[] = [];
for (const program of programs) {
  sides.push({ program, server: await startKiln(serverFlags, { program }), samples: new Map() });
}

const formatName = (prefix: string, index: number) => prefix + String(index).padStart(3, '0');
const toNodes = (prefix: string, blobs: readonly Blob[]) =>
  blobs.map(({ digest }, index) => ({ name: formatName(prefix, index), digest: toDigestMessage(digest) }));
const record = ({ samples }: Side, name: string, value: number) =>
  samples.set(name, [...(samples.get(name) ?? []), value]);
const getFigure = (side: Side | undefined, name: string) => median(side?.samples.get(name) ?? [Number.NaN]);

async function store(...blobs: Blob[]): Promise<void> {
  for (const { server } of sides) await writeBlobs(server.cas, blobs);
}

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
  await store(...blobs, directory);
  return directory;
}

async function storeParent(prefix: string, directories: readonly Blob[], files: readonly Blob[] = []): Promise<Blob> {
  const nodes = { directories: toNodes(prefix, directories), files: toNodes('source', files) };
  const parent = encodeMessageBlob(DirectorySchema, nodes);
  await store(...files, parent);
  return parent;
}

async function storeScript(root: Blob, script: string): Promise<Digest> {
  const command = encodeMessageBlob(CommandSchema, { arguments: ['/bin/sh', '-c', script] });
  const digests = { commandDigest: toDigestMessage(command.digest), inputRootDigest: toDigestMessage(root.digest) };
  const action = encodeMessageBlob(ActionSchema, { ...digests, salt: randomBytes(16) });
  await store(command, action);
  return action.digest;
}

/** Stores an action that has the toolchain in a subdirectory, and a source file of its own. */
async function storeCompilation(toolchain: Blob, script: string): Promise<Digest> {
  return storeScript(await storeParent('external', [toolchain], [createBlob(SHA256, randomBytes(KiB))]), script);
}

/** Records the time that the worker reports until the inputs are in place, and the time until the client has a result. */
async function measureAction(side: Side, name: string, action: Digest): Promise<void> {
  const started = performance.now();
  const { executionMetadata } = await runAction(side.server, action);
  record(side, `${name}: the whole action, ms`, performance.now() - started);
  const start = executionMetadata?.workerStartTimestamp;
  const end = executionMetadata?.inputFetchCompletedTimestamp;
  if (!start || !end) throw new Error('the worker reported no times');
  record(side, `${name}: staging, ms`, timestampMs(end) - timestampMs(start));
}

function measureLinking(): number {
  const start = performance.now();
  execFileSync('cp', ['-al', original, linked]);
  const time = performance.now() - start;
  rmSync(linked, { recursive: true });
  return time;
}

/** Returns the size of the work directory while an action with the toolchain runs in every slot. */
async function measureConcurrentDisk({ server }: Side, toolchain: Blob): Promise<number> {
  const workDir = join(server.dataDir, 'worker');
  const name = randomBytes(8).toString('hex');
  const script = `: >${name}; until [ -e ${signals}/${name} ]; do /bin/sleep 0.1; done`;
  const running = Promise.all(
    Array.from({ length: SLOTS }, async () => runAction(server, await storeCompilation(toolchain, script))),
  );
  const countStarted = () => spawnSync('find', [workDir, '-name', name, '-printf', '.']).stdout.length;
  while (countStarted() < SLOTS) await Promise.race([running, setTimeout(500)]);
  const size = Number.parseInt(String(spawnSync('du', ['-sk', workDir]).stdout), 10) * KiB;
  writeFileSync(join(signals, name), '');
  await running;
  return size;
}

/** Restarts a server with its built-in worker, and records the first action with the toolchain. */
async function measureRestart(side: Side, toolchain: Blob): Promise<void> {
  await side.server.stop();
  side.server = await startKiln(serverFlags, { program: side.program, dataDir: side.server.dataDir });
  const action = await storeCompilation(toolchain, ':');
  const readTransferred = () => readMetric(side.server, 'kiln_transferred_bytes_total');
  const before = await readTransferred();
  await measureAction(side, 'After a restart', action);
  record(side, 'After a restart: fetched, MiB', ((await readTransferred()) - before) / MiB);
}

const directories: Blob[] = [];
for (let index = 0; index < DIRECTORIES; index++) directories.push(await storeDirectory(index, 0));
const toolchain = await storeParent('directory', directories);
const countFiles = (pattern: string) => `set -- ${pattern}; exit $(($# != ${DIRECTORIES * FILES_PER_DIRECTORY}))`;

for (const side of sides) {
  record(
    side,
    `${SLOTS} actions at once: the work directory, MiB`,
    (await measureConcurrentDisk(side, toolchain)) / MiB,
  );
}

const linkingTimes: number[] = [];
for (let round = 1; round <= WARM_UP_ROUNDS + Number(flags.rounds); round++) {
  directories[round] = await storeDirectory(round, round);
  const sources = await storeParent('directory', directories);
  const actions = {
    'At the root, one changed': await storeScript(sources, countFiles('*/*')),
    'In one directory, one changed': await storeCompilation(sources, countFiles('*/*/*')),
    'In one directory, unchanged': await storeCompilation(toolchain, countFiles('*/*/*')),
  };
  const isMeasured = round > WARM_UP_ROUNDS;
  if (isMeasured) linkingTimes.push(measureLinking());
  for (const [name, action] of Object.entries(actions)) {
    for (const side of sides) await (isMeasured ? measureAction(side, name, action) : runAction(side.server, action));
  }
}
for (const side of sides) await measureRestart(side, toolchain);
for (const { server } of sides) await server.stop();

const [current, baseline] = sides;
const names = [...(current?.samples.keys() ?? [])];
printHeader('20,000 inputs', ...['This build', 'Baseline'].slice(0, sides.length));
for (const name of names) printRow(name, ...sides.map((side) => formatNumber(getFigure(side, name))));
const stagingNames = names.filter((name) => name.endsWith('changed: staging, ms'));
const linkingMs = median(linkingTimes);
const ratio = Math.max(...stagingNames.map((name) => getFigure(current, name))) / linkingMs;
printVerdict(
  ratio <= 1.5,
  `the slowest staging takes ${ratio.toFixed(2)} times the ${linkingMs.toFixed(0)} ms of cp -al, and should be at most 1.5`,
);
if (baseline) {
  const worst = Math.max(...stagingNames.map((name) => getFigure(current, name) / getFigure(baseline, name)));
  printVerdict(worst <= NOISE, `staging takes up to ${worst.toFixed(2)} times the baseline's, and should be no slower`);
}
