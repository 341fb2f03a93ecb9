import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { Server } from 'node:net';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { runProgram } from '../../worker/programs.ts';
import { startHelper, untilReady } from './helpers.ts';

const PORT = 1985;
export const SERVER_ADDRESS = `127.0.0.1:${PORT}`;

/** Node cannot enter a network namespace, but a socket that a child made there stays there. */
const HAND_OVER = `const s = require('net').createServer().listen(${PORT}, '127.0.0.1', () => process.send('', s, process.exit));`;

/**
 * Makes a container's network, and resolves to a listener at `SERVER_ADDRESS` inside it. The way out is slirp4netns,
 * which changes no route or firewall of the host, and here does not lead to its loopback.
 */
export async function openNetwork(folder: string, hasWayOut: boolean): Promise<Server> {
  const namespace = join(folder, 'net');
  writeFileSync(namespace, '');
  writeFileSync(join(folder, 'resolv.conf'), 'nameserver 10.0.2.3\n');
  writeFileSync(join(folder, 'hosts'), '127.0.0.1 localhost kiln\n::1 localhost\n');
  await runProgram(['unshare', `--net=${namespace}`, 'ip', 'link', 'set', 'lo', 'up'], { mark: folder });
  const handOver = startHelper(folder, ['nsenter', `--net=${namespace}`, process.execPath, '-e', HAND_OVER], 'ipc');
  const listener = untilReady(handOver, once(handOver, 'message'));
  const flags = [
    '--configure',
    '--mtu=65520',
    '--disable-host-loopback',
    '--enable-seccomp',
    '--ready-fd=3',
    '--netns-type=path',
  ];
  const slirp = hasWayOut ? startHelper(folder, ['slirp4netns', ...flags, namespace, 'tap0'], 'pipe') : undefined;
  const [[, server]] = await Promise.all([
    listener,
    slirp && untilReady(slirp, once(slirp.stdio[3] as Readable, 'data')),
  ]);
  return server;
}
