/**
 * Why a browser is not signed in.
 *
 * - `signed-out`: its user signed out.
 * - `ended`: its session ended for another reason.
 * - `failed`: its last attempt to sign in at the provider failed.
 * - `unchecked`: it has a session, which cannot be used until the provider can be asked again.
 */
export interface SignInNotice {
  readonly kind: 'signed-out' | 'ended' | 'failed' | 'unchecked';
  readonly text: string;
}

/** What the sign-in page shows. */
export interface SignInView {
  /** The name of the OpenID Connect provider, if the server has one. */
  readonly provider?: string;
  /** Whether a user can sign in with an API key or a token. */
  readonly takesKeys: boolean;
  readonly notice?: SignInNotice;
}

/** A session as admins see it. Times are milliseconds since the Unix epoch. */
export interface SessionRowView {
  readonly id: string;
  readonly kind: 'browser' | 'cli';
  readonly method: 'sso' | 'key' | 'token';
  readonly caller: string;
  /** The role and the cache scope at the session's last use. */
  readonly role: string;
  readonly scope?: string;
  /** A browser's User-Agent, or what `kiln login` calls its machine. */
  readonly client: string;
  /** The address that the session began from, followed by the unverified X-Forwarded-For header if there was one. */
  readonly address: string;
  readonly createdAt: number;
  /** The time of the last use, to within 5 minutes. */
  readonly usedAt: number;
  readonly expiresAt: number;
  /** Whether this is the session of the browser that asks. */
  readonly isCurrent: boolean;
}

export interface SessionListView {
  readonly sessions: SessionRowView[];
  /** The value of `after` for the next page, if there is one. */
  readonly next?: string;
}
