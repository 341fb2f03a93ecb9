import { systemClock } from '../../lib/clock.ts';
import { KilnError } from '../../lib/errors.ts';
import { CasClient } from '../../transport/client/cas-client.ts';
import { Remote } from '../../transport/client/remote.ts';
import { Channel } from '../../transport/grpc/channel.ts';
import type { ClientCredentials } from '../../transport/grpc/credentials.ts';
import { type Measurement, measure } from './measure.ts';
import { WORKLOAD_NAMES, type WorkloadName } from './names.ts';
import { WORKLOADS } from './workloads.ts';

export interface BenchOptions {
  readonly address: string;
  readonly credentials: ClientCredentials;
  readonly instance: string;
  /** Without them, all that the server supports. */
  readonly workloads?: readonly WorkloadName[];
  readonly durationMs: number;
  readonly concurrency?: number;
  readonly smallSize: number;
  readonly largeSize: number;
  readonly onProgress: (line: string) => void;
}

/** A failure is a finding, and a retry would hide it in the latency. */
const NO_RETRIES = { retries: 0, maxBackoffMs: 0, clock: systemClock };

export async function runBench(options: BenchOptions): Promise<Measurement[]> {
  const { address, instance, smallSize, largeSize, onProgress } = options;
  using channel = new Channel(address, { credentials: options.credentials });
  const remote = new Remote(channel, { instance, retry: NO_RETRIES });
  const { executionCapabilities } = await remote.capabilities().catch(failIn(`cannot reach ${address}`));
  const supported = WORKLOAD_NAMES.filter((name) => name !== 'execute' || executionCapabilities?.execEnabled);
  const target = { remote, cas: new CasClient(remote), smallSize, largeSize };
  const results: Measurement[] = [];
  for (const name of options.workloads ?? supported) {
    onProgress(`measuring ${name}`);
    const load = await WORKLOADS[name](target).catch(failIn(name));
    const concurrency = options.concurrency ?? load.concurrency;
    results.push(await measure(name, { ...load, concurrency }, options.durationMs).catch(failIn(name)));
  }
  return results;
}

function failIn(context: string): (error: unknown) => never {
  return (error) => {
    throw KilnError.from(error).within(context);
  };
}
