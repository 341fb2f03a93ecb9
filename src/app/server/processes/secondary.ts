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
import type { ChildService } from '../child.ts';
import { tuneHeap } from '../heap.ts';
import { listenForGrpc } from '../listen.ts';
import { createServerCore } from '../server-core.ts';
import { type ClusterMessage, getPrivateAddress, getRelaySocketPath, type SecondarySettings } from './cluster.ts';

const LOCAL_SERVICES: readonly unknown[] = [Capabilities, ContentAddressableStorage, ByteStream, ActionCache];

/** One of a server's processes but the first. */
export async function startSecondaryProcess(
  { cluster, source }: SecondarySettings,
  log: Logger,
): Promise<ChildService> {
  tuneHeap();
  const config = configFromSource(source);
  await using teardown = new Teardown();
  const primaryOnly = { bazelrc: () => [], siteUrl: () => '', isReady: () => true };
  const core = await createServerCore(config, {
    ...primaryOnly,
    log,
    clock: systemClock,
    teardown,
    cluster,
    token: cluster.token,
  });
  const rpc = core.createRpcServer({
    services: core.services.filter(({ descriptor }) => LOCAL_SERVICES.includes(descriptor)),
    relayTo: getRelaySocketPath(cluster),
  });
  const drainAbort = new AbortController();
  teardown.defer(() =>
    Promise.all([rpc, core.privateRpc].map((server) => server.close(config.limits.drain, drainAbort.signal))),
  );
  teardown.defer(core.signalStopping);
  await listenForGrpc(core.privateRpc, parseListenAddress(getPrivateAddress(cluster, cluster.processIndex)));
  const acceptors = config.channels.map(({ address, tls }) =>
    rpc.createAcceptor({ tls: tls && readServerTls(tls), isUnix: 'socket' in address }),
  );

  process.on('message', async (message: ClusterMessage | string, socket?: unknown) => {
    if (typeof message === 'string') return;
    if ('connectionOn' in message) return void (socket && acceptors[message.connectionOn]?.(socket as Socket));
    process.send?.({ ...message, samples: await core.telemetry.metrics.collectProcessSamples() }, () => {});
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
      drainAbort.abort();
      drain();
    },
    // The first process was killed, and another server may soon have the store.
    abandon() {
      rmSync(cluster.socketDir, { recursive: true, force: true });
      process.kill(process.pid, 'SIGKILL');
    },
  };
}
