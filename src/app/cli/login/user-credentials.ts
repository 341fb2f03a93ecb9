import type { ClientCredentials } from '../../../transport/grpc/credentials.ts';
import { type RemoteFlags, resolveCredentials } from '../connection-options.ts';
import { findLogin } from './saved-logins.ts';
import { findTokenSource, keepTokenCurrent } from './token-sources.ts';

/**
 * Returns the credentials of a client command. If the flags give no key or token, it has the one that the credential
 * helper would give to Bazel. A worker or a runner does not use this, since it must not act as whoever started it.
 */
export function resolveUserCredentials(flags: RemoteFlags): ClientCredentials {
  if (flags.apiKey || flags.authToken) return resolveCredentials(flags);
  const destination = { grpcUrl: flags.remote };
  const login = findLogin(destination);
  const tls = login?.grpcUrl.startsWith('grpcs:') ? login.tls : {};
  const source = findTokenSource(destination);
  return { ...resolveCredentials({ ...tls, ...flags }), fetchToken: source && keepTokenCurrent(source) };
}
