import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { create } from '@bufbuild/protobuf';
import { CasClient } from '../dist/client/cas-client.js';
import { Remote } from '../dist/client/remote.js';
import { systemClock } from '../dist/core/clock.js';
import { toDigestMessage } from '../dist/core/digest.js';
import { SHA256 } from '../dist/core/digest-function.js';
import { messageBlob } from '../dist/core/messages.js';
import { ActionSchema, CommandSchema, DirectorySchema } from '../dist/proto/reapi.js';
import { Channel } from '../dist/rpc/channel.js';
import { writeAll } from '../dist/storage/blob-store.js';

// Each server and each folder is cleared away by a listener of its own.
process.setMaxListeners(0);

export const KILN = fileURLToPath(new URL('../bin/kiln.js', import.meta.url));

/** A folder that goes when the benchmark ends. */
export function scratchFolder() {
  const path = mkdtempSync(join(tmpdir(), 'kiln-bench-'));
  process.once('exit', () => rmSync(path, { recursive: true, force: true, maxRetries: 5 }));
  return path;
}

/** Starts `kiln server start` on loopback, and connects to it. `config` is the path of a file that says all. */
export async function startKiln(flags, { dataDir = scratchFolder(), port = 0, config } = {}) {
  const args = [...process.execArgv, KILN, 'server', 'start', '--json', '--log-level', 'error'];
  const place = config
    ? [config]
    : ['--data-dir', dataDir, '--port', String(port), '--http-port', '0', '--runner-slots', '0'];
  const child = spawn(process.execPath, [...args, ...place, ...flags], { stdio: ['ignore', 'pipe', 'inherit'] });
  process.prependOnceListener('exit', () => child.kill('SIGKILL'));
  const exited = once(child, 'exit');
  const { value: line } = await createInterface(child.stdout)[Symbol.asyncIterator]().next();
  if (!line) throw new Error('the server did not start');
  const { grpcUrl, httpUrl } = JSON.parse(line);
  const channel = new Channel(grpcUrl);
  const remote = new Remote(channel, { retry: { retries: 100, maxBackoffMs: 200, clock: systemClock } });
  const stop = () => {
    channel[Symbol.dispose]();
    child.kill();
    return exited;
  };
  return { child, exited, dataDir, httpUrl, port: new URL(grpcUrl).port, remote, cas: new CasClient(remote), stop };
}

/** Stores an action that the server has not seen, and returns its digest. */
export async function storeAction(cas, args) {
  const encode = (schema, fields) => messageBlob(SHA256, schema, create(schema, fields));
  const [root, command] = [encode(DirectorySchema), encode(CommandSchema, { arguments: args })];
  const digests = { commandDigest: toDigestMessage(command.digest), inputRootDigest: toDigestMessage(root.digest) };
  const action = encode(ActionSchema, { ...digests, salt: randomBytes(16) });
  await writeAll(cas, [root, command, action]);
  return action.digest;
}

export const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

export function judge(met, target) {
  console.log(`${met ? 'Met' : 'MISSED'}: ${target}`);
  if (!met) process.exitCode = 1;
}
