import {
  create,
  type DescMessage,
  type DescMethodUnary,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from '@bufbuild/protobuf';
import { systemClock } from '../../lib/clock.ts';
import { Code, hasCode } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { VERSION } from '../../lib/version.ts';
import {
  Capabilities,
  RequestMetadataSchema,
  type ServerCapabilities,
  ServerCapabilitiesSchema,
} from '../../protocol/proto/reapi.ts';
import { REQUEST_METADATA_HEADER } from '../grpc/call.ts';
import type { CallOptions, Channel } from '../grpc/channel.ts';
import { type RetryPolicy, toResumePolicy, withRetries } from './retry.ts';

export interface RemoteInstanceOptions {
  instance?: string;
  retry?: RetryPolicy;
  /** The deadline for each attempt of a unary call, and the longest wait for each message of a blob transfer. */
  timeoutMs?: number;
  /** Tells the server which tool and build the calls are for. */
  requestMetadata?: MessageInitShape<typeof RequestMetadataSchema>;
}

const CAPABILITIES_TTL = 5 * MINUTE;
const DEFAULT_RETRY: RetryPolicy = { retries: 5, resumeRetries: 35, maxBackoffMs: 5 * SECOND, clock: systemClock };

/** One instance of a Remote Execution API server, with the settings for calling it. It does not own its channel. */
export class RemoteInstance {
  readonly channel: Channel;
  readonly instance: string;
  readonly retry: RetryPolicy;
  readonly timeoutMs: number;
  readonly headers: NonNullable<CallOptions['headers']>;
  readonly #options: RemoteInstanceOptions;
  #capabilities: Promise<ServerCapabilities> | undefined;
  #capabilitiesStaleAt = 0;

  constructor(channel: Channel, options: RemoteInstanceOptions = {}) {
    const { instance = '', retry = DEFAULT_RETRY, timeoutMs = 2 * MINUTE } = options;
    const metadata = options.requestMetadata ?? { toolDetails: { toolName: 'kiln', toolVersion: VERSION } };
    this.#options = options;
    this.channel = channel;
    this.instance = instance;
    this.retry = retry;
    this.timeoutMs = timeoutMs;
    this.headers = {
      [REQUEST_METADATA_HEADER]: toBinary(RequestMetadataSchema, create(RequestMetadataSchema, metadata)),
    };
  }

  /** Returns a copy that uses `resumeRetries`, the retry count for waits that should outlast a server restart. */
  withResumeRetries(): RemoteInstance {
    return new RemoteInstance(this.channel, { ...this.#options, retry: toResumePolicy(this.retry) });
  }

  /** Makes a unary call with a deadline, and retries it after a transient failure. */
  call<Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodUnary<Input, Output>,
    request: MessageInitShape<Input>,
    signal?: AbortSignal,
  ): Promise<MessageShape<Output>> {
    const options = { signal, timeoutMs: this.timeoutMs, headers: this.headers };
    return withRetries(this.retry, signal, () => this.channel.unary(method, request, options));
  }

  /** Returns the server's capabilities. They are cached only for a while, since the server may be reconfigured. */
  capabilities(): Promise<ServerCapabilities> {
    if (this.#capabilities && Date.now() < this.#capabilitiesStaleAt) return this.#capabilities;
    this.#capabilitiesStaleAt = Date.now() + CAPABILITIES_TTL;
    this.#capabilities = this.call(Capabilities.method.getCapabilities, { instanceName: this.instance }).catch(
      (error) => {
        // A proxy may forward only the one service that it is used for, so a missing Capabilities service is no error.
        if (hasCode(error, Code.UNIMPLEMENTED)) return create(ServerCapabilitiesSchema);
        this.#capabilities = undefined;
        throw error;
      },
    );
    return this.#capabilities;
  }

  /** Returns the size of the largest blob that the CAS accepts, which is infinite if the server names no limit. */
  async getMaxBlobSize(): Promise<number> {
    return Number((await this.capabilities()).cacheCapabilities?.maxCasBlobSizeBytes) || Number.POSITIVE_INFINITY;
  }
}
