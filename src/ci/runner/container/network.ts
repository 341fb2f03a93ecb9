import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { runProgram } from '../../../execution/worker/programs.ts';
import { awaitAll } from '../../../lib/async/batches.ts';
import { Teardown } from '../../../lib/async/teardown.ts';
import { startHelperProcess, waitForHelper } from '../machines/helper-processes.ts';
import { receiveListeners, SEND_LISTENERS_SCRIPT, SLIRP_FLAGS } from '../machines/network-helpers.ts';
import type { ServerRelay } from '../relay.ts';
import type { Tickets } from '../tickets.ts';

const SERVER_PORT = 1985;
/** The address of the Kiln server in every container. It is fixed, so that it stays valid in a resumed snapshot. */
export const CONTAINER_SERVER_ADDRESS = `127.0.0.1:${SERVER_PORT}`;

/**
 * Creates a container's network namespace. `relay` makes the Kiln server reachable in it at
 * `CONTAINER_SERVER_ADDRESS`, and also on the port that the server has on the host's loopback, if any. External traffic
 * goes through slirp4netns, which changes none of the host's routes or firewall rules, and is configured to block the
 * host's loopback. Disposal stops the relay.
 */
export async function openContainerNetwork(
  bundleDir: string,
  hasExternalNetwork: boolean,
  relay: ServerRelay,
  tickets: Tickets,
): Promise<AsyncDisposable> {
  await using teardown = new Teardown();
  const namespace = join(bundleDir, 'net');
  // `unshare --net=FILE` keeps the namespace alive by bind-mounting it onto a file, which must exist.
  writeFileSync(namespace, '');
  // 10.0.2.3 is slirp4netns's DNS forwarder.
  writeFileSync(join(bundleDir, 'resolv.conf'), 'nameserver 10.0.2.3\n');
  writeFileSync(join(bundleDir, 'hosts'), '127.0.0.1 localhost kiln\n::1 localhost\n');
  // `ownerDir` tags the process as this container's, so that removing the container kills it.
  await runProgram(['unshare', `--net=${namespace}`, 'ip', 'link', 'set', 'lo', 'up'], { ownerDir: bundleDir });

  const ports = [...new Set([SERVER_PORT, relay.hostPort ?? SERVER_PORT])].map(String);
  const nodeInNamespace = ['nsenter', `--net=${namespace}`, process.execPath] as const;
  // The last argument of `startHelperProcess` says what the helper's file descriptor 3 is.
  const listenerSender = startHelperProcess(
    bundleDir,
    [...nodeInNamespace, '-e', SEND_LISTENERS_SCRIPT, '127.0.0.1', ...ports],
    'ipc',
  );
  await awaitAll([
    receiveListeners(listenerSender, ports.length, (_, listener) => teardown.use(relay.serve(listener, tickets))),
    ...(hasExternalNetwork ? [startSlirp(bundleDir, namespace)] : []),
  ]);
  // `move` hands the clean-up to the caller, so `await using` above performs it only after a failure.
  return teardown.move();
}

async function startSlirp(bundleDir: string, namespace: string): Promise<void> {
  const flags = [...SLIRP_FLAGS, '--configure', '--netns-type=path'];
  const slirp = startHelperProcess(bundleDir, ['slirp4netns', ...flags, namespace, 'tap0'], 'pipe');
  await waitForHelper(slirp, once(slirp.stdio[3] as Readable, 'data'));
}
