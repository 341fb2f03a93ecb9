import { type UseQueryResult, useQuery } from '@tanstack/react-query';
import { ApiError, fetchApi, fetchApiJson, hasStatus, queryClient } from './api.ts';
import type { SessionView } from './views.ts';

/** Records that this browser has a sign-in cookie, which scripts cannot see because it is HttpOnly. */
const SIGNED_IN_STORAGE_KEY = 'kiln-signed-in';

/** Counts the sign-ins that this page has begun. */
let signInCount = 0;

/** Fetches the current session. Its data is null if the user must sign in. */
export function useSession(): UseQueryResult<SessionView | null> {
  return useQuery({ queryKey: ['session'], queryFn: readSession, staleTime: 60_000 });
}

export async function signIn(key: string): Promise<void> {
  signInCount++;
  // The status is 0 because no request is made.
  if (!/^[!-~]+$/.test(key)) throw new ApiError(0, 'an API key or token cannot contain spaces or non-ASCII characters');
  await fetchApi('/session', {}, { method: 'POST', headers: { authorization: `Bearer ${key}` } });
  localStorage.setItem(SIGNED_IN_STORAGE_KEY, 'true');
  await queryClient.resetQueries();
}

export async function signOut(): Promise<void> {
  await dropCookie();
  await queryClient.resetQueries();
}

async function readSession(): Promise<SessionView | null> {
  // These are read before the request, so that a late refusal cannot drop the cookie of a sign-in that came meanwhile.
  const hadCookie = localStorage.getItem(SIGNED_IN_STORAGE_KEY) !== null;
  const signInsBefore = signInCount;
  try {
    return await fetchApiJson<SessionView>('/session');
  } catch (error) {
    if (!hasStatus(error, 401, 403)) throw error;
    if (!hadCookie || signInCount !== signInsBefore) return null;
    // The cookie's API key was rejected. Try again without the cookie, because the server may allow anonymous access.
    await dropCookie();
    return readSession();
  }
}

async function dropCookie(): Promise<void> {
  await fetchApi('/session', {}, { method: 'DELETE' });
  localStorage.removeItem(SIGNED_IN_STORAGE_KEY);
}
