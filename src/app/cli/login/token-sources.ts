import { MINUTE } from '../../../lib/units.ts';
import { ACCESS_TOKEN_HOLD_MS, getAccessToken } from './access-tokens.ts';
import { type Destination, isSameServer, parseWebAddress } from './addresses.ts';
import { type BearerToken, findEnvironmentSource, type TokenSource } from './ci-tokens.ts';
import { findLogin } from './saved-logins.ts';

/** Bazel keeps a token across builds, so this is how long a changed variable or file may take to reach it. */
const DEFAULT_HOLD_MS = MINUTE;

/**
 * Finds the credential for a server: the environment's, if KILN_REMOTE or KILN_URL names that server, or else that of a
 * login to it. A workspace's .bazelrc can send Bazel anywhere, so no credential goes to a server that it is not for.
 */
export function findTokenSource(destination: Destination): TokenSource | undefined {
  const { KILN_REMOTE: grpcUrl, KILN_URL: url } = process.env;
  const given = findEnvironmentSource();
  if (given && isSameServer({ grpcUrl, url: url && parseWebAddress(url, 'KILN_URL') }, destination))
    return given.source;
  const login = findLogin(destination);
  return login && (async () => ({ ...(await getAccessToken(login)), maxHoldMs: ACCESS_TOKEN_HOLD_MS }));
}

/** Returns the time until which a client may send a token. Half its life is left for slow calls and wrong clocks. */
export function chooseRenewalTime({
  expiresAt = Number.POSITIVE_INFINITY,
  maxHoldMs = DEFAULT_HOLD_MS,
}: BearerToken): number {
  const now = Date.now();
  return now + Math.min(maxHoldMs, (expiresAt - now) / 2);
}

/** Returns a function that gives a current token to each call of a command, however long the command runs. */
export function keepTokenCurrent(source: TokenSource): () => Promise<string> {
  let current: Promise<string> | undefined;
  let renewAt = Number.POSITIVE_INFINITY;
  const renew = async (): Promise<string> => {
    renewAt = Number.POSITIVE_INFINITY;
    try {
      const token = await source();
      renewAt = chooseRenewalTime(token);
      return token.token;
    } catch (error) {
      renewAt = 0;
      throw error;
    }
  };
  return () => {
    if (!current || Date.now() >= renewAt) current = renew();
    return current;
  };
}
