import type { ChildProcess } from 'node:child_process';
import type { Server } from 'node:net';
import { waitForHelper } from './helper-processes.ts';

/**
 * A child process runs this inside a machine's network namespace, and sends its listening sockets to this process. Its
 * arguments are an address and the ports. Node cannot enter a network namespace, but a socket stays in the namespace in
 * which it was created.
 */
export const SEND_LISTENERS_SCRIPT = `(async () => {
  const [address, ...ports] = process.argv.slice(1);
  for (const port of ports) {
    const listener = require('net').createServer();
    await new Promise((sent) => listener.listen(Number(port), address, () => process.send(port, listener, sent)));
  }
  process.exit();
})();`;

export const SLIRP_FLAGS = ['--mtu=65520', '--disable-host-loopback', '--enable-seccomp', '--ready-fd=3'];

/** Passes on each listener from a process that runs `SEND_LISTENERS_SCRIPT`, and resolves once `count` have come. */
export function receiveListeners(
  sender: ChildProcess,
  count: number,
  onListener: (port: number, listener: Server) => void,
): Promise<void> {
  const received = new Promise<void>((resolve) => {
    let pending = count;
    sender.on('message', (port, listener) => {
      onListener(Number(port), listener as Server);
      if (--pending === 0) resolve();
    });
  });
  return waitForHelper(sender, received);
}
