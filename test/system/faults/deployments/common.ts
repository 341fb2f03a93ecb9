import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { SECOND } from '../../../../src/lib/units.ts';
import { startRelay } from '../../../support/relay.ts';
import { freePort } from '../../../support/services.ts';
import { Supervised } from '../supervised.ts';

const SESSION_TIMEOUT = 5 * SECOND;

/**
 * Starts a server for each list of arguments, behind one relay for gRPC and one for HTTP.
 * Returns the start of a deployment, with the faults that suit any server.
 */
export async function startServers(run, argumentLists, options) {
  const servers = [];
  const [grpcPorts, httpPorts] = [[], []];
  for (const args of argumentLists) {
    const [port, httpPort] = [await freePort(), await freePort()];
    // A broken upload keeps its file open for idle-transfer, in case it is resumed.
    const limits = [`session-timeout=${SESSION_TIMEOUT}ms`, 'drain=2s', 'idle-transfer=20s'].flatMap((limit) => [
      '--limit',
      limit,
    ]);
    const flags = ['--host', '127.0.0.1', '--port', port, '--http-port', httpPort, '--runner-slots', 0, ...limits];
    servers.push(new Supervised(run, 'server', ['server', 'start', ...args, ...flags], options));
    grpcPorts.push(port);
    httpPorts.push(httpPort);
  }
  await Promise.all(servers.map((server) => server.up()));
  const relays = [await startRelay(run.scope, grpcPorts), await startRelay(run.scope, httpPorts)];
  return {
    grpcUrl: `grpc://127.0.0.1:${relays[0].port}`,
    httpUrl: `http://127.0.0.1:${relays[1].port}`,
    servers,
    links: relays,
    faults: [
      { name: 'kill a server', part: 'server', kills: true, inject: (random) => random.pick(servers).end('SIGKILL') },
      {
        name: 'stop a server in good order',
        part: 'server',
        kills: true,
        inject: (random) => random.pick(servers).end('SIGTERM'),
      },
      {
        name: 'freeze a server',
        part: 'server',
        inject: (random) => random.pick(servers).whileFrozen(() => waitForFaultDuration(random)),
      },
      { name: "cut clients' and workers' connections", part: 'network', inject: () => cut(relays) },
    ],
  };
}

/** A `kiln worker`, with its faults. */
export function startWorker(run, grpcUrl) {
  const workDir = join(run.folder, 'worker');
  const worker = new Supervised(run, 'worker', [
    'worker',
    '--remote',
    grpcUrl,
    '--work-dir',
    workDir,
    '--slots',
    2,
    '--cache-size',
    '16M',
  ]);
  const faults = [
    { name: 'kill a worker', part: 'worker', kills: true, inject: () => worker.end('SIGKILL') },
    {
      name: 'freeze a worker until its session ends',
      part: 'worker',
      inject: () => worker.whileFrozen(() => setTimeout(SESSION_TIMEOUT + 2 * SECOND)),
    },
  ];
  return { worker, workDir, faults };
}

/** As long as a fault lasts. */
export function waitForFaultDuration(random) {
  return setTimeout(random.between(500, 3000));
}

export function cut(links) {
  for (const link of links) link.cut();
}
