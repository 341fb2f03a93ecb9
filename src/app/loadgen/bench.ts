import { systemClock } from '../../lib/clock.ts';
import { KilnError } from '../../lib/errors.ts';
import { CasClient } from '../../transport/client/cas-client.ts';
import { RemoteInstance } from '../../transport/client/remote-instance.ts';
import { Channel } from '../../transport/grpc/channel.ts';
import type { ClientCredentials } from '../../transport/grpc/credentials.ts';
import { type Measurement, measureWorkload } from './measure.ts';
import { WORKLOAD_NAMES, type WorkloadName } from './names.ts';
import { WORKLOADS } from './workloads.ts';

export interface BenchOptions {
  readonly address: string;
  readonly credentials: ClientCredentials;
  readonly instance: string;
  /** The workloads to run. The default is all that the server supports. */
  readonly workloads?: readonly WorkloadName[];
  readonly durationMs: number;
  /** The number of calls in flight. The default is each workload's own. */
  readonly concurrency?: number;
  /** The blob size in bytes for the workloads that use small blobs. `largeSize` is that for large transfers. */
  readonly smallSize: number;
  readonly largeSize: number;
  readonly onProgress: (line: string) => void;
}

/** Retries are off, because a retry would hide a failure as extra latency. */
const NO_RETRIES = { retries: 0, maxBackoffMs: 0, clock: systemClock };

/** Implements `kiln bench`: measures each workload in turn. Any failed call ends the benchmark with an error. */
export async function runBench(options: BenchOptions): Promise<Measurement[]> {
  const { address, instance, smallSize, largeSize, onProgress } = options;
  using channel = new Channel(address, { credentials: options.credentials });
  const remote = new RemoteInstance(channel, { instance, retry: NO_RETRIES });
  const { executionCapabilities } = await remote.capabilities().catch(rethrowWithContext(`cannot reach ${address}`));
  const supported = WORKLOAD_NAMES.filter((name) => name !== 'execute' || executionCapabilities?.execEnabled);
  const target = { remote, cas: new CasClient(remote), smallSize, largeSize };
  const results: Measurement[] = [];
  for (const name of options.workloads ?? supported) {
    onProgress(`measuring ${name}`);
    const workload = await WORKLOADS[name](target).catch(rethrowWithContext(name));
    const concurrency = options.concurrency ?? workload.concurrency;
    results.push(
      await measureWorkload(name, { ...workload, concurrency }, options.durationMs).catch(rethrowWithContext(name)),
    );
  }
  return results;
}

function rethrowWithContext(context: string): (error: unknown) => never {
  return (error) => {
    throw KilnError.from(error).withContext(context);
  };
}
