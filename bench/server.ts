// Starts the servers that the benchmarks measure, and connects to them. Whatever is started here ends with the process.
import { type ChildProcess, type StdioOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import type { BuildDetail } from '../dist/builds/views.js';
import { systemClock } from '../dist/lib/clock.js';
import { CasClient } from '../dist/transport/client/cas-client.js';
import { RemoteInstance } from '../dist/transport/client/remote-instance.js';
import { Channel } from '../dist/transport/grpc/channel.js';
import { Target, type TargetOptions } from './target.ts';

// Each server and each directory has its own exit listener, which kills or removes it.
process.setMaxListeners(0);
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => process.exit(1));

/** The program that the scripts start. Set KILN_CHECKOUT to measure the build in another checkout. */
export const KILN_PROGRAM = join(
  process.env.KILN_CHECKOUT ?? fileURLToPath(new URL('..', import.meta.url)),
  'bin/kiln.js',
);

/** Creates a directory that is removed when the benchmark ends. */
export function createScratchDirectory(): string {
  const path = mkdtempSync(join(tmpdir(), 'kiln-bench-'));
  process.once('exit', () => rmSync(path, { recursive: true, force: true, maxRetries: 5 }));
  return path;
}

/** Starts a process that is killed when the benchmark ends. */
export function spawnServer([program = '', ...args]: readonly string[], stdio: StdioOptions): ChildProcess {
  const child = spawn(program, args, { stdio });
  process.prependOnceListener('exit', () => child.kill('SIGKILL'));
  return child;
}

/** Returns the flags that keep a server on free loopback ports and in its own directory. */
export function getLocalFlags(dataDir: string, port = 0): string[] {
  return ['--data-dir', dataDir, '--port', String(port), '--http-port', '0', '--runner-slots', '0'];
}

interface StartOptions {
  readonly dataDir?: string;
  readonly port?: number;
  /** The path of a config file, to use in place of `dataDir` and `port`. */
  readonly config?: string;
  /** A command that runs the server's command line, which is appended to it. */
  readonly launcher?: readonly string[];
  /** The `bin/kiln.js` to start, if it is not `KILN_PROGRAM`. */
  readonly program?: string;
}

/** A server on loopback that a benchmark has started. */
export interface ServerProcess {
  readonly child: ChildProcess;
  readonly port: number;
}

export interface KilnProcess extends ServerProcess {
  readonly exited: Promise<unknown>;
  readonly dataDir: string;
  readonly httpUrl: string;
  readonly remote: RemoteInstance;
  readonly cas: CasClient;
  stop(): Promise<unknown>;
}

/** Runs `kiln server start` on loopback, and connects Kiln's own client to it. */
export async function startKiln(
  flags: readonly string[],
  { dataDir = createScratchDirectory(), port = 0, config, launcher = [], program = KILN_PROGRAM }: StartOptions = {},
): Promise<KilnProcess> {
  const command = [process.execPath, ...process.execArgv, program, 'server', 'start', '--json', '--log-level', 'error'];
  const configArgs = config ? [config] : getLocalFlags(dataDir, port);
  const child = spawnServer([...launcher, ...command, ...configArgs, ...flags], ['ignore', 'pipe', 'inherit']);
  const exited = once(child, 'exit');
  const line = child.stdout && (await createInterface(child.stdout)[Symbol.asyncIterator]().next()).value;
  if (!line) throw new Error('the server did not start');
  const { grpcUrl, httpUrl }: { grpcUrl: string; httpUrl: string } = JSON.parse(line);
  const channel = new Channel(grpcUrl);
  const remote = new RemoteInstance(channel, { retry: { retries: 100, maxBackoffMs: 200, clock: systemClock } });
  const stop = () => {
    channel[Symbol.dispose]();
    child.kill();
    return exited;
  };
  return {
    child,
    exited,
    dataDir,
    httpUrl,
    port: Number(new URL(grpcUrl).port),
    remote,
    cas: new CasClient(remote),
    stop,
  };
}

/** Connects the load generator to a server that the benchmark has started. */
export function connectTarget({ port, child }: ServerProcess, options?: Partial<TargetOptions>): Target {
  return new Target({ name: 'kiln', address: `127.0.0.1:${port}`, pid: child.pid, ...options });
}

interface ServerFlags {
  readonly server?: readonly string[];
  readonly servers: string;
  readonly huffman?: boolean;
}

/**
 * Connects to each `--server` whose name matches `--servers`. With none given, it starts a Kiln. A server is
 * `NAME=HOST:PORT`, and then any of these, each after a comma:
 *
 *   pid=PID       its process, for CPU time and memory
 *   only=PATTERN  the loads to run against it
 *   key=KEY       an API key
 *   tls=FILE      use TLS, and trust this certificate
 */
export async function openTargets({ server: given = [], servers: pattern, huffman }: ServerFlags): Promise<Target[]> {
  if (given.length === 0) return [connectTarget(await startKiln(['--slots', '0']), { huffman })];
  const servers = given.map((text) => ({ ...parseServerFlag(text), huffman }));
  const chosen = servers.filter(({ name }) => new RegExp(pattern).test(name));
  if (chosen.length === 0) throw new Error(`no server's name matches --servers ${pattern}`);
  return chosen.map((options) => new Target(options));
}

function parseServerFlag(text: string): TargetOptions {
  const [[name, address] = [], ...pairs] = text.split(',').map((part) => part.split(/=(.*)/));
  if (name === undefined || !address) throw new Error(`--server ${text} must start with NAME=HOST:PORT`);
  const { pid, ...options }: Partial<Record<'pid' | 'only' | 'key' | 'tls', string>> = Object.fromEntries(pairs);
  return { ...options, name, address, pid: pid ? Number(pid) : undefined };
}

/** Fetches a build from the server's HTTP API. */
export async function fetchBuild({ httpUrl }: KilnProcess, invocationId: string): Promise<BuildDetail> {
  return (await (await fetch(`${httpUrl}/api/builds/${invocationId}`)).json()) as BuildDetail;
}

/** Returns the sum of a metric over all of its labels. */
export async function readMetric({ httpUrl }: KilnProcess, name: string): Promise<number> {
  const text = await (await fetch(`${httpUrl}/metrics`)).text();
  const samples = [...text.matchAll(new RegExp(`^${name}(?:\\{.*\\})? (\\S+)$`, 'gm'))];
  if (!text.includes(`# TYPE ${name} `)) throw new Error(`the server has no metric ${name}`);
  return samples.reduce((sum, [, value]) => sum + Number(value), 0);
}
