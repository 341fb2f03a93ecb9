import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { create } from '@bufbuild/protobuf';
import { writeBlobs } from '../dist/cache/storage/blob-store.js';
import { systemClock } from '../dist/lib/clock.js';
import { toDigestMessage } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { ActionSchema, CommandSchema, DirectorySchema } from '../dist/protocol/proto/reapi.js';
import { encodeAsBlob } from '../dist/protocol/wire/messages.js';
import { CasClient } from '../dist/transport/client/cas-client.js';
import { RemoteInstance } from '../dist/transport/client/remote-instance.js';
import { Channel } from '../dist/transport/grpc/channel.js';
import { Target } from './target.js';

// Each server and each directory is cleared away by an exit listener of its own.
process.setMaxListeners(0);
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

/** The program that the scripts start. Set KILN_CHECKOUT to measure the build in another checkout. */
export const KILN = join(process.env.KILN_CHECKOUT ?? fileURLToPath(new URL('..', import.meta.url)), 'bin/kiln.js');

/** Makes a directory that is removed when the benchmark ends. */
export function scratchDirectory() {
  const path = mkdtempSync(join(tmpdir(), 'kiln-bench-'));
  process.once('exit', () => rmSync(path, { recursive: true, force: true, maxRetries: 5 }));
  return path;
}

/** Starts a process that is killed when the benchmark ends. */
export function spawnServer([program, ...args], stdio) {
  const child = spawn(program, args, { stdio });
  process.prependOnceListener('exit', () => child.kill('SIGKILL'));
  return child;
}

/** Returns the flags that keep a server on free loopback ports and in its own directory. */
export function localFlags(dataDir, port = 0) {
  return ['--data-dir', dataDir, '--port', String(port), '--http-port', '0', '--runner-slots', '0'];
}

/**
 * Starts `kiln server start` on loopback, and connects to it. `config` is the path of a config file to use in place of
 * `dataDir` and `port`. `launcher` is a command that is given the server's command line to run.
 */
export async function startKiln(flags, { dataDir = scratchDirectory(), port = 0, config, launcher = [] } = {}) {
  const command = [process.execPath, ...process.execArgv, KILN, 'server', 'start', '--json', '--log-level', 'error'];
  const place = config ? [config] : localFlags(dataDir, port);
  const child = spawnServer([...launcher, ...command, ...place, ...flags], ['ignore', 'pipe', 'inherit']);
  const exited = once(child, 'exit');
  const { value: line } = await createInterface(child.stdout)[Symbol.asyncIterator]().next();
  if (!line) throw new Error('the server did not start');
  const { grpcUrl, httpUrl } = JSON.parse(line);
  const channel = new Channel(grpcUrl);
  const remote = new RemoteInstance(channel, { retry: { retries: 100, maxBackoffMs: 200, clock: systemClock } });
  const stop = () => {
    channel[Symbol.dispose]();
    child.kill();
    return exited;
  };
  return { child, exited, dataDir, httpUrl, port: new URL(grpcUrl).port, remote, cas: new CasClient(remote), stop };
}

/** Connects the load generator to a server from `startKiln`. */
export function connectTarget({ port, child }, options) {
  return new Target({ name: 'kiln', address: `127.0.0.1:${port}`, pid: child.pid, ...options });
}

/**
 * Connects to each `--server` whose name matches `--servers`. With none given, it starts a Kiln. A server is
 * `NAME=HOST:PORT`, and then any of these, each after a comma:
 *
 *   pid=PID       its process, for CPU time and memory
 *   only=PATTERN  the loads that it gets
 *   key=KEY       an API key
 *   tls=FILE      use TLS, and trust this certificate
 */
export async function openTargets({ server: given = [], servers: pattern, huffman }) {
  if (given.length === 0) return [connectTarget(await startKiln(['--slots', '0']), { huffman })];
  const servers = given.map((text) => {
    const [[name, address], ...options] = text.split(',').map((part) => part.split(/=(.*)/));
    return { ...Object.fromEntries(options), name, address, huffman };
  });
  const chosen = servers.filter(({ name }) => new RegExp(pattern).test(name));
  if (chosen.length === 0) throw new Error(`no server's name matches --servers ${pattern}`);
  return chosen.map((options) => new Target(options));
}

/** Returns the sum of a metric over all of its labels. */
export async function readMetric({ httpUrl }, name) {
  const text = await (await fetch(`${httpUrl}/metrics`)).text();
  const samples = [...text.matchAll(new RegExp(`^${name}(?:\\{.*\\})? (\\S+)$`, 'gm'))];
  if (!text.includes(`# TYPE ${name} `)) throw new Error(`the server has no metric ${name}`);
  return samples.reduce((sum, [, value]) => sum + Number(value), 0);
}

/** Stores an action that the server has not seen, and returns its digest. */
export async function storeAction(cas, args) {
  const encode = (schema, fields) => encodeAsBlob(SHA256, schema, create(schema, fields));
  const root = encode(DirectorySchema);
  const command = encode(CommandSchema, { arguments: args });
  const digests = { commandDigest: toDigestMessage(command.digest), inputRootDigest: toDigestMessage(root.digest) };
  const action = encode(ActionSchema, { ...digests, salt: randomBytes(16) });
  await writeBlobs(cas, [root, command, action]);
  return action.digest;
}

export const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

export function judge(met, target) {
  console.log(`${met ? 'Met' : 'MISSED'}: ${target}`);
  if (!met) process.exitCode = 1;
}
