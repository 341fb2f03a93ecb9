// Counts the persistent workers that four real workers start, and the bytes that they download, for the actions of eight
// tools in a shuffled order. Each tool has 2 MiB of files. Set KILN_CHECKOUT to compare another build.
import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { create, type DescMessage, type MessageInitShape } from '@bufbuild/protobuf';
import { writeBlobs } from '../dist/cache/storage/blob-store.js';
import { type Blob, createBlob } from '../dist/protocol/blob.js';
import { toDigestMessage } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { ActionSchema, CommandSchema, DirectorySchema } from '../dist/protocol/proto/reapi.js';
import { encodeAsBlob } from '../dist/protocol/wire/messages.js';
import { executeRemotely } from '../dist/transport/client/execution-client.js';
import { forEachNumber } from './blobs.ts';
import { formatNumber, printHeader, printRow } from './report.ts';
import { createScratchDirectory, KILN_PROGRAM, spawnServer, startKiln } from './server.ts';

const WORKERS = 4;
const TOOLS = 8;
const ACTIONS = 96;
const MiB = 2 ** 20;
/** This persistent worker answers each request after 50 ms, with an id that tells its processes apart. */
const TOOL_SCRIPT =
  'read id </proc/sys/kernel/random/uuid; while read -r _; do sleep 0.05; echo "{\\"output\\":\\"$id\\"}"; done';

const server = await startKiln(['--slots', '0']);

/** Starts workers with empty caches, in a pool of their own. */
async function startWorkers(pool: string): Promise<void> {
  for (let index = 0; index < WORKERS; index++) {
    const flags = ['--remote', `127.0.0.1:${server.port}`, '--work-dir', createScratchDirectory(), '--slots', '1'];
    const command = [process.execPath, KILN_PROGRAM, 'worker', '--json', '--log-level', 'error', ...flags];
    const { stdout } = spawnServer([...command, '--platform', `Pool=${pool}`], ['ignore', 'pipe', 'inherit']);
    if (stdout) await once(stdout, 'data');
  }
}

/** Stores the actions. Their order is the same in every run. */
async function storeActions(pool: string): Promise<Blob[]> {
  const blobs = new Set<Blob>();
  const add = (blob: Blob) => {
    blobs.add(blob);
    return toDigestMessage(blob.digest);
  };
  const encode = <Schema extends DescMessage>(schema: Schema, fields: MessageInitShape<Schema>): Blob =>
    encodeAsBlob(SHA256, schema, create(schema, fields));
  const nodeProperties = { properties: [{ name: 'bazel_tool_input' }] };
  const tools = Array.from({ length: TOOLS }, () => {
    const files = [{ name: 'tool.jar', digest: add(createBlob(SHA256, randomBytes(2 * MiB))), nodeProperties }];
    return add(encode(DirectorySchema, { files }));
  });
  const commandDigest = add(encode(CommandSchema, { arguments: ['/bin/sh', '-c', TOOL_SCRIPT, 'tool', '@flags'] }));
  let seed = 1;
  const actions = Array.from({ length: ACTIONS }, () => {
    seed = (seed * 48271) % 0x7fffffff;
    const tool = tools[seed % TOOLS];
    const files = [{ name: 'flags', digest: add(createBlob(SHA256, Buffer.from(randomUUID()))) }];
    const inputRootDigest = add(encode(DirectorySchema, { files, directories: [{ name: 'external', digest: tool }] }));
    const settings = { Pool: pool, persistentWorkerKey: tool?.hash, persistentWorkerProtocol: 'json' };
    const properties = Object.entries(settings).map(([name, value]) => ({ name, value }));
    return encode(ActionSchema, { commandDigest, inputRootDigest, platform: { properties } });
  });
  await writeBlobs(server.cas, [...blobs, ...actions]);
  return actions;
}

async function readSentBytes(): Promise<number> {
  const metrics = await (await fetch(`${server.httpUrl}/metrics`)).text();
  const samples = metrics.split('\n').filter((line) => /^kiln_transferred_bytes_total.*Read.*"out"/.test(line));
  return samples.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
}

printHeader('Actions at once', 'Persistent workers started', 'Downloaded', 'Actions per worker');
for (const concurrency of [1, 3, ACTIONS]) {
  const pool = `at-once-${concurrency}`;
  await startWorkers(pool);
  const actions = await storeActions(pool);
  const sentBefore = await readSentBytes();
  const processes = new Set<string | undefined>();
  const counts = new Map<string | undefined, number>();
  await forEachNumber(ACTIONS, concurrency, async (index) => {
    const { result, status } = await executeRemotely(server.remote, (actions[index] as Blob).digest);
    if (status?.code || result?.exitCode !== 0) throw new Error(`an action failed: ${status?.message}`);
    processes.add(result.stderrDigest?.hash);
    const worker = result.executionMetadata?.worker;
    counts.set(worker, (counts.get(worker) ?? 0) + 1);
  });
  const downloaded = `${formatNumber(((await readSentBytes()) - sentBefore) / MiB)} MiB`;
  printRow(String(concurrency), String(processes.size), downloaded, [...counts.values()].join(', '));
}
process.exit();
