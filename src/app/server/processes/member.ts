import { rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { Teardown } from '../../../lib/async/teardown.ts';
import { systemClock } from '../../../lib/clock.ts';
import { parseListenAddress } from '../../../lib/net/hosts.ts';
import { readServerTls } from '../../../lib/net/tls.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { ByteStream } from '../../../protocol/proto/bytestream.ts';
import { ActionCache, Capabilities, ContentAddressableStorage } from '../../../protocol/proto/reapi.ts';
import { configFromSource } from '../../config/server-config.ts';
import { assemble } from '../assembly.ts';
import type { Child } from '../child.ts';
import { tuneHeap } from '../heap.ts';
import { listenForGrpc } from '../listening.ts';
import { type Errand, type MemberSettings, privateAddress, relaySocket } from './team.ts';

const OWN_SERVICES: readonly unknown[] = [Capabilities, ContentAddressableStorage, ByteStream, ActionCache];

/** One of a server's processes but the first. */
export async function startMember({ team, source }: MemberSettings, log: Logger): Promise<Child> {
  tuneHeap();
  const config = configFromSource(source);
  await using teardown = new Teardown();
  const unknown = { bazelrc: () => [], siteUrl: () => '', isReady: () => true };
  const parts = await assemble(config, { ...unknown, log, clock: systemClock, teardown, team, token: team.token });
  const rpc = parts.rpcServer({
    services: parts.services.filter(({ descriptor }) => OWN_SERVICES.includes(descriptor)),
    relayTo: relaySocket(team),
  });
  const hurrying = new AbortController();
  teardown.defer(() =>
    Promise.all([rpc, parts.privateRpc].map((server) => server.close(config.limits.drain, hurrying.signal))),
  );
  teardown.defer(parts.stop);
  await listenForGrpc(parts.privateRpc, parseListenAddress(privateAddress(team, team.place)));
  const entrances = config.channels.map(({ address, tls }) =>
    rpc.entrance({ tls: tls && readServerTls(tls), isUnix: 'socket' in address }),
  );

  process.on('message', async (errand: Errand | string, socket?: unknown) => {
    if (typeof errand === 'string') return;
    if ('connectionOn' in errand) return void (socket && entrances[errand.connectionOn]?.(socket as Socket));
    process.send?.({ ...errand, samples: await parts.telemetry.metrics.ownSamples() }, () => {});
  });
  const running = teardown.move();
  let drain = (): void => {};
  const done = new Promise<void>((resolve) => (drain = resolve)).then(() => running[Symbol.asyncDispose]());
  return {
    description: '',
    joined: Promise.resolve(),
    done,
    drain,
    interrupt() {
      hurrying.abort();
      drain();
    },
    // The first process was killed, and another server may soon have the store.
    abandon() {
      rmSync(team.folder, { recursive: true, force: true });
      process.kill(process.pid, 'SIGKILL');
    },
  };
}
