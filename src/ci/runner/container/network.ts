import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { Server } from 'node:net';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { runProgram } from '../../../execution/worker/programs.ts';
import { allEnded } from '../../../lib/async/batches.ts';
import { Teardown } from '../../../lib/async/teardown.ts';
import type { Relay } from '../relay.ts';
import { startHelper, untilReady } from './helpers.ts';

const PORT = 1985;
export const SERVER_ADDRESS = `127.0.0.1:${PORT}`;

/** Node cannot enter a network namespace, but a socket that a child made there stays there. */
const HAND_OVER = `(async () => {
  for (const port of process.argv.slice(1)) {
    const listener = require('net').createServer();
    await new Promise((sent) => listener.listen(Number(port), '127.0.0.1', () => process.send('', listener, sent)));
  }
  process.exit();
})();`;

/**
 * Makes a container's network, in which the server is at `SERVER_ADDRESS`, and also wherever it is on the host's
 * loopback. The way out is slirp4netns, which changes no route or firewall of the host, and here does not lead to its
 * loopback.
 */
export async function openNetwork(folder: string, hasWayOut: boolean, relay: Relay): Promise<AsyncDisposable> {
  await using teardown = new Teardown();
  const namespace = join(folder, 'net');
  writeFileSync(namespace, '');
  writeFileSync(join(folder, 'resolv.conf'), 'nameserver 10.0.2.3\n');
  writeFileSync(join(folder, 'hosts'), '127.0.0.1 localhost kiln\n::1 localhost\n');
  await runProgram(['unshare', `--net=${namespace}`, 'ip', 'link', 'set', 'lo', 'up'], { mark: folder });

  const ports = [...new Set([PORT, relay.hostPort ?? PORT])].map(String);
  const inside = ['nsenter', `--net=${namespace}`, process.execPath] as const;
  const handOver = startHelper(folder, [...inside, '-e', HAND_OVER, ...ports], 'ipc');
  const relaying = new Promise<void>((resolve) => {
    let awaited = ports.length;
    handOver.on('message', (_, listener) => {
      teardown.use(relay.serve(listener as Server));
      if (--awaited === 0) resolve();
    });
  });
  await allEnded([untilReady(handOver, relaying), ...(hasWayOut ? [openWayOut(folder, namespace)] : [])]);
  return teardown.move();
}

async function openWayOut(folder: string, namespace: string): Promise<void> {
  const flags = [
    '--configure',
    '--mtu=65520',
    '--disable-host-loopback',
    '--enable-seccomp',
    '--ready-fd=3',
    '--netns-type=path',
  ];
  const slirp = startHelper(folder, ['slirp4netns', ...flags, namespace, 'tap0'], 'pipe');
  await untilReady(slirp, once(slirp.stdio[3] as Readable, 'data'));
}
