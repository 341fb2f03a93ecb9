import type { Clock } from '../../../lib/clock.ts';
import { decrypt, deriveKey, encrypt } from '../../../lib/crypto/encryption.ts';
import { DAY, MINUTE, SECOND } from '../../../lib/units.ts';
import type { SignInAttempt } from '../../../transport/auth/oidc/provider.ts';
import { ENDED_SESSION_RETENTION } from '../../../transport/auth/sessions/session-store.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { SignInNotice } from './views.ts';

export interface SignInCookiesOptions {
  readonly key: Uint8Array;
  /** Goes in each cookie's name, because browsers send a cookie to every port of a host. */
  readonly serverId: string;
  readonly clock: Clock;
  readonly sessionLifetime: number;
}

/** A sign-in that has gone to the provider, and the page to show afterwards. */
export interface PendingSignIn extends SignInAttempt {
  readonly returnTo: string;
}

interface CookieType {
  readonly name: string;
  readonly path: string;
  readonly sameSite: 'Strict' | 'Lax';
}

export const ATTEMPT_LIFETIME = 30 * MINUTE;
/** Each tab's sign-in has a cookie of its own. More of them could exceed the limit on a request's headers. */
const MAX_ATTEMPTS = 3;
/** Browsers silently drop a cookie larger than about 4 KiB. */
const MAX_NOTICE_BYTES = 2000;

/**
 * The cookies of signing in. Each is encrypted and `HttpOnly`. So the session's cookie is no use as a bearer token,
 * and no link or other site can make the sign-in page show text of its choosing.
 */
export class SignInCookies {
  readonly #options: SignInCookiesOptions;
  readonly #keys: Readonly<Record<'session' | 'notice' | 'attempt', Buffer>>;
  readonly #session: CookieType;
  readonly #notice: CookieType;
  /** Earlier releases kept the API key itself in this cookie. No sign-out could end it, so it is not accepted. */
  readonly #legacy: CookieType;

  constructor(options: SignInCookiesOptions) {
    const { key, serverId } = options;
    this.#options = options;
    this.#keys = {
      session: deriveKey(key, 'session cookie'),
      notice: deriveKey(key, 'notice cookie'),
      attempt: deriveKey(key, 'attempt cookie'),
    };
    this.#session = { name: `kiln-session-${serverId}`, path: '/api', sameSite: 'Strict' };
    this.#notice = { name: `kiln-notice-${serverId}`, path: '/api/sign-in', sameSite: 'Strict' };
    this.#legacy = { name: `kiln-${serverId}`, path: '/api', sameSite: 'Strict' };
  }

  /** Returns the session's secret from a Cookie header, or undefined if the cookie is missing or corrupt. */
  readonly findSessionSecret = (cookies: string | undefined): string | undefined =>
    this.#decode(this.#keys.session, parseCookies(cookies).get(this.#session.name));

  hasLegacyCookie(exchange: HttpExchange): boolean {
    return parseCookies(exchange.header('cookie')).has(this.#legacy.name);
  }

  /** The cookie outlasts its session, so that the server can say why that is over. */
  setSession(exchange: HttpExchange, secret: string, origin = exchange.header('origin')): void {
    const lifetime = this.#options.sessionLifetime + ENDED_SESSION_RETENTION;
    setCookie(exchange, this.#session, { value: this.#encode(this.#keys.session, secret, lifetime), lifetime, origin });
    setCookie(exchange, this.#legacy);
    this.clearNotice(exchange);
  }

  clearSession(exchange: HttpExchange): void {
    setCookie(exchange, this.#session);
    setCookie(exchange, this.#legacy);
  }

  findNotice(exchange: HttpExchange): SignInNotice | undefined {
    return this.#decode(this.#keys.notice, parseCookies(exchange.header('cookie')).get(this.#notice.name));
  }

  /** Keeps a notice for the sign-in page, in every tab. The end of a session is kept longest, for tabs that are idle. */
  setNotice(exchange: HttpExchange, { kind, text }: SignInNotice): void {
    const lifetime = kind === 'ended' ? DAY : 10 * MINUTE;
    let kept = text;
    while (Buffer.byteLength(JSON.stringify(kept)) > MAX_NOTICE_BYTES) kept = `${kept.slice(0, kept.length / 2)}…`;
    const value = this.#encode(this.#keys.notice, { kind, text: kept }, lifetime);
    setCookie(exchange, this.#notice, { value, lifetime });
  }

  clearNotice(exchange: HttpExchange): void {
    setCookie(exchange, this.#notice);
  }

  /** Binds a sign-in to this browser, and drops the browser's oldest ones beyond the limit. */
  addAttempt(exchange: HttpExchange, attempt: PendingSignIn): void {
    const prefix = this.#getAttemptType('').name;
    // A browser sends the cookies of one path in the order in which they were set.
    const earlier = [...parseCookies(exchange.header('cookie')).keys()].filter((name) => name.startsWith(prefix));
    for (const name of earlier.slice(0, 1 - MAX_ATTEMPTS)) {
      setCookie(exchange, this.#getAttemptType(name.slice(prefix.length)));
    }
    const value = this.#encode(this.#keys.attempt, attempt, ATTEMPT_LIFETIME);
    const origin = attempt.redirectUri;
    setCookie(exchange, this.#getAttemptType(attempt.state), { value, lifetime: ATTEMPT_LIFETIME, origin });
  }

  /** Returns the sign-in that this browser began with `state`, if there is one, and drops its cookie. */
  takeAttempt(exchange: HttpExchange, state: string): PendingSignIn | undefined {
    const type = this.#getAttemptType(state);
    const value = parseCookies(exchange.header('cookie')).get(type.name);
    const attempt = this.#decode<PendingSignIn>(this.#keys.attempt, value);
    if (attempt?.state !== state) return undefined;
    setCookie(exchange, type);
    return attempt;
  }

  /** This cookie must come with the provider's redirect, which is from another site, so it cannot be `Strict`. */
  #getAttemptType(state: string): CookieType {
    const name = `kiln-attempt-${this.#options.serverId}-${state.replace(/[^\w-]/g, '').slice(0, 8)}`;
    return { name, path: '/api/oidc', sameSite: 'Lax' };
  }

  #encode(key: Buffer, value: unknown, lifetime: number): string {
    return encrypt(key, JSON.stringify([this.#options.clock.now() + lifetime, value])).toString('base64url');
  }

  #decode<T>(key: Buffer, text: string | undefined): T | undefined {
    if (!text) return undefined;
    try {
      const [expiresAt, value] = JSON.parse(decrypt(key, Buffer.from(text, 'base64url')).toString());
      return this.#options.clock.now() < expiresAt ? value : undefined;
    } catch {
      return undefined;
    }
  }
}

function parseCookies(header = ''): Map<string, string> {
  return new Map(header.split(/;\s*/).map((pair) => pair.split('=', 2) as [string, string]));
}

/**
 * Sets a cookie, or deletes it if it is given no contents. The browser's own address, `origin`, decides whether it is
 * `Secure`, because a proxy in front of the server may add TLS.
 */
function setCookie(
  exchange: HttpExchange,
  { name, path, sameSite }: CookieType,
  { value, lifetime, origin }: { value: string; lifetime: number; origin?: string } = { value: '', lifetime: 0 },
): void {
  const attributes = `Path=${path}; Max-Age=${Math.ceil(lifetime / SECOND)}; HttpOnly; SameSite=${sameSite}`;
  exchange.appendHeader(
    'set-cookie',
    `${name}=${value}; ${attributes}${origin?.startsWith('https:') ? '; Secure' : ''}`,
  );
}
