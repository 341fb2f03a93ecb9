import { systemClock } from '../../../lib/clock.ts';
import { Code, hasCode } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import { VERSION } from '../../../lib/version.ts';
import { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { Channel } from '../../../transport/grpc/channel.ts';
import type { ClientFlags } from '../connection-options.ts';
import { resolveUserCredentials } from '../login/user-credentials.ts';

/** Matches the UNAVAILABLE errors that come from the local gRPC client, rather than from the server. */
const UNREACHABLE_MESSAGE = /^(No connection|Name resolution|Connection dropped|(read|write) E[A-Z]+$)/;
/**
 * The number of retries while waiting on work that the server has already accepted, such as a running action. With
 * backoff capped at 2 seconds, they take about two minutes.
 */
const MAX_RESUMES = 80;

export interface OpenRemoteOptions {
  /** Extra gRPC metadata to send with every call. */
  readonly headers?: Readonly<Record<string, string>>;
  /** How many times to retry a call after a transient failure. */
  readonly retries?: number;
  /** The deadline for each attempt of a unary call, and the longest wait for each message of a blob transfer. */
  readonly timeoutMs?: number;
}

/** Creates a client for the server and instance that the flags name. The caller must dispose of it. */
export function openRemote(
  flags: ClientFlags,
  { headers, retries = 4, timeoutMs }: OpenRemoteOptions = {},
): RemoteInstance & Disposable {
  const channel = new Channel(flags.remote, { credentials: resolveUserCredentials(flags), headers });
  const requestMetadata = {
    toolDetails: { toolName: 'kiln', toolVersion: VERSION },
    actionId: flags.actionId,
    toolInvocationId: flags.invocationId,
    correlatedInvocationsId: flags.correlationId,
  };
  const retry = { retries, resumeRetries: MAX_RESUMES, maxBackoffMs: 2 * SECOND, clock: systemClock };
  const remote = new RemoteInstance(channel, { instance: flags.instanceName, requestMetadata, retry, timeoutMs });
  return Object.assign(remote, { [Symbol.dispose]: () => channel[Symbol.dispose]() });
}

/** Runs `work` with a client and then closes it. If the server is unreachable, the error names its address. */
export async function withRemote<T>(
  flags: ClientFlags,
  work: (remote: RemoteInstance) => Promise<T>,
  options?: OpenRemoteOptions,
): Promise<T> {
  using remote = openRemote(flags, options);
  try {
    return await work(remote);
  } catch (error) {
    const isUnreachable = hasCode(error, Code.UNAVAILABLE) && UNREACHABLE_MESSAGE.test(error.message);
    throw isUnreachable ? error.withContext(`cannot reach ${flags.remote}`) : error;
  }
}
