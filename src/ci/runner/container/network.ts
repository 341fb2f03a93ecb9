import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { Server } from 'node:net';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { runProgram } from '../../../execution/worker/programs.ts';
import { awaitAll } from '../../../lib/async/batches.ts';
import { Teardown } from '../../../lib/async/teardown.ts';
import type { ServerRelay } from '../relay.ts';
import { startHelperProcess, waitForHelper } from './helper-processes.ts';

const SERVER_PORT = 1985;
export const CONTAINER_SERVER_ADDRESS = `127.0.0.1:${SERVER_PORT}`;

/** Node cannot enter a network namespace, but a socket that a child made there stays there. */
const SEND_LISTENERS_SCRIPT = `(async () => {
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
export async function openContainerNetwork(
  bundleDir: string,
  hasExternalNetwork: boolean,
  relay: ServerRelay,
): Promise<AsyncDisposable> {
  await using teardown = new Teardown();
  const namespace = join(bundleDir, 'net');
  writeFileSync(namespace, '');
  writeFileSync(join(bundleDir, 'resolv.conf'), 'nameserver 10.0.2.3\n');
  writeFileSync(join(bundleDir, 'hosts'), '127.0.0.1 localhost kiln\n::1 localhost\n');
  await runProgram(['unshare', `--net=${namespace}`, 'ip', 'link', 'set', 'lo', 'up'], { ownerDir: bundleDir });

  const ports = [...new Set([SERVER_PORT, relay.hostPort ?? SERVER_PORT])].map(String);
  const nodeInNamespace = ['nsenter', `--net=${namespace}`, process.execPath] as const;
  const listenerSender = startHelperProcess(
    bundleDir,
    [...nodeInNamespace, '-e', SEND_LISTENERS_SCRIPT, ...ports],
    'ipc',
  );
  const relaying = new Promise<void>((resolve) => {
    let pending = ports.length;
    listenerSender.on('message', (_, listener) => {
      teardown.use(relay.serve(listener as Server));
      if (--pending === 0) resolve();
    });
  });
  await awaitAll([
    waitForHelper(listenerSender, relaying),
    ...(hasExternalNetwork ? [startSlirp(bundleDir, namespace)] : []),
  ]);
  return teardown.move();
}

async function startSlirp(bundleDir: string, namespace: string): Promise<void> {
  const flags = [
    '--configure',
    '--mtu=65520',
    '--disable-host-loopback',
    '--enable-seccomp',
    '--ready-fd=3',
    '--netns-type=path',
  ];
  const slirp = startHelperProcess(bundleDir, ['slirp4netns', ...flags, namespace, 'tap0'], 'pipe');
  await waitForHelper(slirp, once(slirp.stdio[3] as Readable, 'data'));
}
