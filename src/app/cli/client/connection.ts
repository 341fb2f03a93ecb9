import { systemClock } from '../../../lib/clock.ts';
import { Code, hasCode } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import { VERSION } from '../../../lib/version.ts';
import { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { Channel } from '../../../transport/grpc/channel.ts';
import { type ClientFlags, resolveCredentials } from '../connection-options.ts';

const UNREACHABLE_MESSAGE = /^(No connection|Name resolution|Connection dropped|(read|write) E[A-Z]+$)/;
/** About two minutes. */
const MAX_RESUMES = 80;

export interface OpenRemoteOptions {
  readonly headers?: Readonly<Record<string, string>>;
  readonly retries?: number;
  readonly timeoutMs?: number;
}

export function openRemote(
  flags: ClientFlags,
  { headers, retries = 4, timeoutMs }: OpenRemoteOptions = {},
): RemoteInstance & Disposable {
  const channel = new Channel(flags.remote, { credentials: resolveCredentials(flags), headers });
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

/** Lends `work` a connection. If the server cannot be reached, the error says which server that was. */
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
