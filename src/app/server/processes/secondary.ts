import { rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { Teardown } from '../../../lib/async/teardown.ts';
import { systemClock } from '../../../lib/clock.ts';
import { parseListenAddress } from '../../../lib/net/hosts.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { ByteStream } from '../../../protocol/proto/bytestream.ts';
import { ActionCache, Capabilities, ContentAddressableStorage } from '../../../protocol/proto/reapi.ts';
import { configFromSource } from '../../config/server-config.ts';
import type { ChildService } from '../child.ts';
import { tuneHeap } from '../heap.ts';
import { listenForGrpc } from '../listen.ts';
import { createServerCore } from '../server-core.ts';
import {
  type ClusterMessage,
  getPrivateAddress,
  getRelaySocketPath,
  type MetricsReply,
  type SecondarySettings,
} from './cluster.ts';

/** The services that a secondary serves itself. It relays all others to the primary. */
const LOCAL_SERVICES: readonly unknown[] = [Capabilities, ContentAddressableStorage, ByteStream, ActionCache];

/**
 * Starts a secondary, one of the extra processes that serve the cache with `--processes`. It opens no public port, and
 * serves the connections that the primary process hands to it.
 */
export async function startSecondaryProcess(
  { cluster, source }: SecondarySettings,
  log: Logger,
): Promise<ChildService> {
  tuneHeap();
  const config = configFromSource(source);
  await using teardown = new Teardown();
  // Only the primary serves the web UI and health checks, so a secondary has no real values for these.
  const primaryOnly = { browserGrpcUrl: () => '', siteUrl: () => '', isReady: () => true };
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
  // `rpc` serves the clients' connections, and `privateRpc` serves the other processes. The steps run in reverse, so
  // `signalStopping` ends long polls before the two servers wait for their calls.
  teardown.defer(() =>
    Promise.all([rpc, core.privateRpc].map((server) => server.close(config.limits.drain, drainAbort.signal))),
  );
  teardown.defer(core.signalStopping);
  await listenForGrpc(core.privateRpc, parseListenAddress(getPrivateAddress(cluster, cluster.processIndex)));
  // An acceptor serves a handed-over socket with the settings of the configured listener (channel) that accepted it.
  const acceptors = config.channels.map(({ address, tls }) =>
    rpc.createAcceptor({ tls: tls && core.registry.credentialFiles.watchServerTls(tls), isUnix: 'socket' in address }),
  );

  process.on('message', async (message: ClusterMessage | string, socket?: unknown) => {
    // The messages that are strings are handled in child-main.ts.
    if (typeof message === 'string') return;
    if ('channelIndex' in message) {
      if (socket) acceptors[message.channelIndex]?.(socket as Socket);
      return;
    }
    const samples = await core.telemetry.metrics.collectProcessSamples();
    // The empty callback ignores a failure to send, which would otherwise be an `error` event.
    process.send?.({ scrapeId: message.scrapeId, samples } satisfies MetricsReply, () => {});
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
    // This is called if the primary was killed. Exit immediately, since a new server may be about to open the store.
    abandon() {
      rmSync(cluster.socketDir, { recursive: true, force: true });
      process.kill(process.pid, 'SIGKILL');
    },
  };
}
