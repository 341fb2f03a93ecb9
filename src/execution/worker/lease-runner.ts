import { anyIs, anyPack, anyUnpack, durationMs } from '@bufbuild/protobuf/wkt';
import { LRUCache } from 'lru-cache';
import { type BlobStore, readMessage } from '../../cache/storage/blob-store.ts';
import { ProtocolRulesStore } from '../../cache/storage/protocol-rules-store.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { SECOND } from '../../lib/units.ts';
import { decodeLeaseParams } from '../../protocol/bots-extensions.ts';
import { parseDigest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import type { Lease } from '../../protocol/proto/bots.ts';
import { type Action, ActionResultSchema, ActionSchema, DigestSchema } from '../../protocol/proto/reapi.ts';
import { missingBlobsError } from '../../protocol/status.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';
import { CasClient } from '../../transport/client/cas-client.ts';
import { RemoteInstance } from '../../transport/client/remote-instance.ts';
import type { Channel } from '../../transport/grpc/channel.ts';
import { isActionFault } from './action-fault.ts';
import { type ExecutionOutcome, type ExecutorDeps, executeAction } from './executor.ts';
import type { LeaseOutcome } from './lease-tracker.ts';
import type { LiveLogTarget } from './live-log.ts';

export interface LeaseRunnerOptions {
  readonly executor: ExecutorDeps;
  /** The channel to the CAS. */
  readonly channel: Channel;
  /** The channel to the ByteStream service that holds the log streams. */
  readonly logChannel: Channel;
  readonly log: Logger;
  /** Whether to transfer blobs with zstd, if the server supports it. */
  readonly compress: boolean;
  /** The instance to use if a lease does not name one. */
  readonly instance: string;
  /** The timeout to use if neither the lease nor its action has one. */
  readonly defaultTimeoutMs: number;
}

/** Executes the action in a lease, and converts the outcome to the form in which it is reported to the server. */
export class LeaseRunner {
  readonly #options: LeaseRunnerOptions;
  /** The remote CAS for each instance name. `memo` creates one on first use. */
  readonly #remotes: LRUCache<string, RemoteInstance>;
  readonly #logRemote: RemoteInstance;

  constructor(options: LeaseRunnerOptions) {
    const { channel, executor } = options;
    // CAS calls are retried for long enough to outlast a restart of the server.
    const retry = { retries: 12, maxBackoffMs: 5 * SECOND, clock: executor.clock };
    this.#options = options;
    this.#remotes = new LRUCache({
      max: 100,
      memoMethod: (instance) => new RemoteInstance(channel, { instance, retry }),
    });
    this.#logRemote = new RemoteInstance(options.logChannel, { retry });
  }

  readonly run = async (lease: Lease, signal: AbortSignal): Promise<LeaseOutcome> => {
    const { result, error } = await this.#execute(lease, signal).catch(
      (thrown): ExecutionOutcome => ({ error: toLeaseError(thrown) }),
    );
    return { result: result && anyPack(ActionResultSchema, result), error };
  };

  async #execute(lease: Lease, signal: AbortSignal): Promise<ExecutionOutcome> {
    const { executor, instance, compress, defaultTimeoutMs } = this.#options;
    // Kiln's server sends the instance, digest function, timeout and log streams here. Other servers send none of them.
    const params = decodeLeaseParams(lease.requirements);
    const remote = this.#remotes.memo(params.instance ?? instance);
    // The wrapper answers for the empty blob, which the protocol says always exists.
    const blobs = new ProtocolRulesStore(new CasClient(remote, { compress }));
    const { cacheCapabilities } = await remote.capabilities();
    const maxBlobSize = Number(cacheCapabilities?.maxCasBlobSizeBytes) || Number.POSITIVE_INFINITY;
    const action = await this.#loadAction(lease, blobs, params.fn, signal);
    // Without `params.fn`, the digest function is inferred from the length of the hash.
    const fn = params.fn ?? parseDigest(action.commandDigest, 'action.command_digest').fn;
    const timeoutMs = params.timeoutMs ?? ((action.timeout && durationMs(action.timeout)) || defaultTimeoutMs);
    const liveLogs = { stdout: this.#getLiveLogTarget(params.stdout), stderr: this.#getLiveLogTarget(params.stderr) };
    const { retry } = remote;
    const task = { action, fn, timeoutMs, blobs, maxBlobSize, retry, liveLogs, signal };
    return executeAction(executor, { ...task, instance: remote.instance, unread: params.unread });
  }

  #getLiveLogTarget(name: string | undefined): LiveLogTarget | undefined {
    return name === undefined ? undefined : { name, remote: this.#logRemote, log: this.#options.log };
  }

  /** Decodes the lease's action. Older BuildGrid servers send only its digest, and it is then read from the CAS. */
  async #loadAction(
    { payload }: Lease,
    blobs: BlobStore,
    fn: DigestFunction | undefined,
    signal: AbortSignal,
  ): Promise<Action> {
    const field = 'lease.payload';
    if (payload && anyIs(payload, ActionSchema)) return decodeMessage(ActionSchema, payload.value, field);
    if (!payload || !anyIs(payload, DigestSchema)) throw invalidArgument(field, 'expected an Action or its Digest');
    const digest = parseDigest(anyUnpack(payload, DigestSchema), field, fn);
    const maxSize = this.#options.executor.limits.messageSize;
    const action = await readMessage(blobs, ActionSchema, digest, { field, maxSize, signal });
    if (!action) throw missingBlobsError([digest]);
    return action;
  }
}

/** Converts any error that is not the action's fault to UNAVAILABLE, which makes the server retry the job. */
export function toLeaseError(thrown: unknown): KilnError {
  if (isActionFault(thrown)) return thrown;
  return new KilnError(Code.UNAVAILABLE, KilnError.from(thrown).message, { cause: thrown });
}
