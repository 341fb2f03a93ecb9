import { systemClock } from '../../../lib/clock.ts';
import { Code, hasCode } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import { VERSION } from '../../../lib/version.ts';
import { Remote } from '../../../transport/client/remote.ts';
import { Channel } from '../../../transport/grpc/channel.ts';
import { type ClientFlags, credentialsOf } from '../remote-options.ts';

const UNREACHABLE = /^(No connection|Name resolution|Connection dropped|(read|write) E[A-Z]+$)/;
/** About two minutes. */
const RESUMES = 80;

export interface ConnectOptions {
  readonly headers?: Readonly<Record<string, string>>;
  readonly retries?: number;
  readonly timeoutMs?: number;
}

export function connect(
  flags: ClientFlags,
  { headers, retries = 4, timeoutMs }: ConnectOptions = {},
): Remote & Disposable {
  const channel = new Channel(flags.remote, { credentials: credentialsOf(flags), headers });
  const requestMetadata = {
    toolDetails: { toolName: 'kiln', toolVersion: VERSION },
    actionId: flags.actionId,
    toolInvocationId: flags.invocationId,
    correlatedInvocationsId: flags.correlationId,
  };
  const retry = { retries, resumes: RESUMES, maxBackoffMs: 2 * SECOND, clock: systemClock };
  const remote = new Remote(channel, { instance: flags.instanceName, requestMetadata, retry, timeoutMs });
  return Object.assign(remote, { [Symbol.dispose]: () => channel[Symbol.dispose]() });
}

/** Lends `work` a connection. If the server cannot be reached, the error says which server that was. */
export async function withRemote<T>(
  flags: ClientFlags,
  work: (remote: Remote) => Promise<T>,
  options?: ConnectOptions,
): Promise<T> {
  using remote = connect(flags, options);
  try {
    return await work(remote);
  } catch (error) {
    const isUnreachable = hasCode(error, Code.UNAVAILABLE) && UNREACHABLE.test(error.message);
    throw isUnreachable ? error.within(`cannot reach ${flags.remote}`) : error;
  }
}
