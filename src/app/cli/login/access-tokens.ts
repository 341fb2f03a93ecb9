import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import type { AccessTokenView } from '../../web/login/views.ts';
import { requestJson } from './http-client.ts';
import { type LoginSession, readToken, type SavedLogin, type SavedToken, saveToken } from './saved-logins.ts';

/** Bazel starts a helper for each of a server's services at about the same time. They share a token this young. */
const REUSE_MS = 10 * SECOND;
/**
 * Bazel keeps a token across builds, and does not ask for another when GetCapabilities or its build events are refused.
 * So this is how long a new login may take to reach it.
 */
export const ACCESS_TOKEN_HOLD_MS = 20 * SECOND;
/** Bazel ends a helper after 10 s. */
const TIMEOUT_MS = 6 * SECOND;
/** A helper that has a valid token to fall back on does not keep the build waiting for long. */
const TIMEOUT_WITH_FALLBACK_MS = 2 * SECOND;

/**
 * Returns an access token of a login's session. It asks the server long before the last token expires, so that a build
 * still has a valid one while the server restarts, and so that an ended session is reported as such.
 */
export async function getAccessToken(login: SavedLogin): Promise<SavedToken> {
  const now = Date.now();
  const saved = readToken(login);
  // A token from the future was saved before the clock was set back, so its expiry is not known.
  const valid = saved && saved.issuedAt <= now && now < saved.expiresAt - SECOND ? saved : undefined;
  if (valid && now - valid.issuedAt < Math.min(REUSE_MS, (valid.expiresAt - valid.issuedAt) / 4)) return valid;
  try {
    const issued = await requestAccessToken(login, valid ? TIMEOUT_WITH_FALLBACK_MS : TIMEOUT_MS);
    saveToken(login, issued);
    return issued;
  } catch (error) {
    if (hasCode(error, Code.UNAUTHENTICATED)) {
      const problem = `your login to ${login.url} is no longer valid (${error.message})`;
      throw new KilnError(Code.UNAUTHENTICATED, `${problem}; run \`kiln login ${login.url}\``);
    }
    // NOT_FOUND comes from a replica of an older release, during an upgrade.
    if (valid && hasCode(error, Code.UNAVAILABLE, Code.NOT_FOUND)) return valid;
    throw error;
  }
}

export async function requestAccessToken({ url, secret, tls }: LoginSession, timeoutMs: number): Promise<SavedToken> {
  const issuedAt = Date.now();
  const { token, lifetimeMs } = await requestJson<AccessTokenView>(new URL('/api/login/token', url), {
    body: { secret },
    tls,
    timeoutMs,
  });
  // The server gives a lifetime and not a time, because this machine's clock may be wrong.
  return { token, issuedAt, expiresAt: issuedAt + lifetimeMs };
}

/** Returns how much longer a Bazel may go on sending the tokens that it has been given of a login. */
export function estimateHoldLeft(login: SavedLogin): number {
  const lastGivenAt = (readToken(login)?.issuedAt ?? 0) + REUSE_MS;
  return Math.max(0, ACCESS_TOKEN_HOLD_MS - Math.max(0, Date.now() - lastGivenAt));
}
