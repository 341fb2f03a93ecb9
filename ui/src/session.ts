import { type UseQueryResult, useQuery } from '@tanstack/react-query';
import { ApiError, fetchApi, fetchApiJson, hasStatus, queryClient } from './api.ts';
import { getHeldKey, setHeldKey } from './held-key.ts';
import type { SessionView, SignInView } from './views.ts';

/** The server shortens a longer address anyway, and would refuse a request with a much longer one. */
const MAX_RETURN_LENGTH = 4000;
const SIGN_IN_QUERY = { queryKey: ['sign-in'], queryFn: () => fetchApiJson<SignInView>('/sign-in') };

/** Fetches the current session. Its data is null if the user must sign in. */
export function useSession(): UseQueryResult<SessionView | null> {
  return useQuery({ queryKey: ['session'], queryFn: readSession, staleTime: 60_000 });
}

/** Fetches the ways to sign in, and the reason why this browser is not signed in. */
export function useSignInView(): UseQueryResult<SignInView> {
  return useQuery({ ...SIGN_IN_QUERY, staleTime: 60_000 });
}

export async function signInWithKey(key: string): Promise<void> {
  // The status is 0 because no request is made.
  if (!/^[!-~]+$/.test(key)) throw new ApiError(0, 'an API key or token cannot contain spaces or non-ASCII characters');
  const headers = { authorization: `Bearer ${key}` };
  await fetchApi('/session', {}, { method: 'POST', headers }).catch(async (error: ApiError) => {
    if (error.status < 500) throw error;
    // A server whose database takes no writes can still check a key.
    await fetchApi('/session', {}, { headers });
    setHeldKey({ key, problem: error.message });
  });
  await queryClient.resetQueries();
}

/** Leaves for the provider's page, and comes back to `getReturnPath()`. With `asksAccount`, the provider asks who it is. */
export async function signInWithProvider({ asksAccount = false } = {}): Promise<void> {
  const next = getReturnPath().slice(0, MAX_RETURN_LENGTH);
  const { url } = await fetchApiJson<{ url: string }>(
    '/oidc/start',
    { next, account: asksAccount ? 'ask' : '' },
    { method: 'POST' },
  );
  location.assign(url);
}

/** Ends the session on the server. If this rejects, the user may still be signed in. */
export async function signOut(): Promise<void> {
  if (getHeldKey()) setHeldKey(undefined);
  else await fetchApi('/session', {}, { method: 'DELETE' });
  await queryClient.resetQueries();
}

/** Returns the page to show after signing in: this one, or the one that `/sign-in?next=` names if it is Kiln's own. */
export function getReturnPath(): string {
  const { pathname, search, hash, origin } = location;
  const wanted = pathname === '/sign-in' ? new URLSearchParams(search).get('next') : pathname + search + hash;
  const url = wanted?.startsWith('/') && URL.canParse(wanted, origin) ? new URL(wanted, origin) : undefined;
  // A path that starts with two slashes would be taken for a host.
  if (url?.origin !== origin || /^\/(?:\/|sign-in\/?$)/.test(url.pathname)) return '/';
  return url.pathname + url.search + url.hash;
}

async function readSession(): Promise<SessionView | null> {
  try {
    const session = await fetchApiJson<SessionView>('/session');
    return getHeldKey() ? { ...session, isSignedIn: true } : session;
  } catch (error) {
    if (!hasStatus(error, 401, 403, 503)) throw error;
    if (hasStatus(error, 401)) setHeldKey(undefined);
    const { notice } = await queryClient.fetchQuery(SIGN_IN_QUERY);
    if (notice?.kind === 'ended') return readAnonymousSession();
    // While the provider is down, the sign-in page says so, and still takes an API key.
    if (hasStatus(error, 503) && notice?.kind !== 'unchecked') throw error;
    return null;
  }
}

/** Tries again after the cookie of an ended session has gone, because the server may allow anonymous access. */
async function readAnonymousSession(): Promise<SessionView | null> {
  try {
    const session = await fetchApiJson<SessionView>('/session');
    // The page's other requests were refused with that cookie too.
    void queryClient.invalidateQueries({ predicate: ({ queryKey }) => String(queryKey[0]).startsWith('/') });
    return session;
  } catch (error) {
    if (hasStatus(error, 401, 403)) return null;
    throw error;
  }
}
