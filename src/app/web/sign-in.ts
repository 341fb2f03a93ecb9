import { randomBytes } from 'node:crypto';
import type { BuildsDb } from '../../builds/tables.ts';
import type { Clock } from '../../lib/clock.ts';
import { decrypt, encrypt } from '../../lib/crypto/encryption.ts';
import { invalidArgument } from '../../lib/errors.ts';
import { DAY, SECOND } from '../../lib/units.ts';
import { VERSION } from '../../lib/version.ts';
import { findCredential } from '../../transport/auth/identity.ts';
import { defineApiRoute, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { WebDeps } from './deps.ts';
import type { SessionView } from './views.ts';

const COOKIE_LIFETIME_MS = 14 * DAY;
/** Browsers silently drop a cookie larger than about 4 KiB. */
const MAX_COOKIE_BYTES = 4000;

/**
 * Signs browsers in with a cookie that holds the user's API key or token. The credential is checked on every request,
 * like any other, so revoking it signs the browser out. The cookie is encrypted because browsers send it to every port
 * of the host. The encryption key is stored in the database, so that replicas share it.
 */
export class SignIn {
  readonly #key: Buffer;
  readonly #cookieName: string;
  readonly #clock: Clock;

  /** Loads the encryption key from the database, or creates it on first use. */
  static async open(db: BuildsDb, clock: Clock): Promise<SignIn> {
    // This value is used only if the database has none yet. The constructor describes its 36 bytes.
    const secret = { name: 'cookie', value: randomBytes(36).toString('hex') };
    // Read before writing, so that a server can start on a full disk, where the database rejects writes.
    const stored = await db.query
      .selectFrom('kiln_secrets')
      .select('value')
      .where('name', '=', secret.name)
      .executeTakeFirst();
    if (stored) return new SignIn(stored.value, clock);
    const { value } = await db.transaction(async ({ query }) => {
      await query
        .insertInto('kiln_secrets')
        .values(secret)
        .onConflict((conflict) => conflict.doNothing())
        .execute();
      return query.selectFrom('kiln_secrets').select('value').where('name', '=', secret.name).executeTakeFirstOrThrow();
    });
    return new SignIn(value, clock);
  }

  /**
   * `secret` is 36 bytes in hex. The first 32 are the encryption key. The last 4 go in the cookie's name, so that two
   * servers on one host do not overwrite each other's cookies.
   */
  private constructor(secret: string, clock: Clock) {
    this.#key = Buffer.from(secret.slice(0, 64), 'hex');
    this.#cookieName = `kiln-${secret.slice(64)}`;
    this.#clock = clock;
  }

  /** Returns the credential in a Cookie header, or undefined if the cookie is missing, corrupt or expired. */
  readonly findCookieCredential = (cookies: string): string | undefined => {
    const cookie = cookies.split(/;\s*/).find((pair) => pair.startsWith(`${this.#cookieName}=`));
    if (!cookie) return undefined;
    try {
      const encrypted = Buffer.from(cookie.slice(this.#cookieName.length + 1), 'base64url');
      const [expiresAt, credential] = JSON.parse(decrypt(this.#key, encrypted).toString());
      return this.#clock.now() < expiresAt ? credential : undefined;
    } catch {
      return undefined;
    }
  };

  /**
   * Creates the `/api/session` routes, which describe the session, sign in and sign out. `takesCredentials` says
   * whether the server accepts API keys or tokens.
   */
  createRoutes({ takesCredentials, bazelrc }: WebDeps): HttpRoute[] {
    const toSessionView = ({ context }: HttpExchange, isSignedIn: boolean): SessionView => ({
      caller: context.identity.name,
      role: context.identity.role,
      takesCredentials,
      isSignedIn,
      version: VERSION,
      bazelrc: bazelrc(),
    });
    return [
      defineApiRoute('GET /session', READ_ACCESS, async (exchange) =>
        toSessionView(exchange, this.findCookieCredential(exchange.header('cookie') ?? '') !== undefined),
      ),

      defineApiRoute('POST /session', READ_ACCESS, async (exchange) => {
        // This searches the headers and not the cookie. `isLocal` is there only to satisfy the type.
        const credential = findCredential({ header: (name) => exchange.header(name), isLocal: () => false })?.text;
        if (!credential || !takesCredentials)
          throw invalidArgument(
            'authorization',
            'signing in needs an API key or a token, and a server that accepts them',
          );
        this.#setCookie(exchange, this.#encryptCookie(credential), COOKIE_LIFETIME_MS);
        return toSessionView(exchange, true);
      }),

      // The rule 'probe' admits everyone, so that signing out still works after the cookie's API key has been revoked.
      defineApiRoute('DELETE /session', 'probe', async (exchange) => {
        // A lifetime of 0 makes the browser delete the cookie.
        this.#setCookie(exchange, '', 0);
        return {};
      }),
    ];
  }

  #encryptCookie(credential: string): string {
    const payload = JSON.stringify([this.#clock.now() + COOKIE_LIFETIME_MS, credential]);
    const encrypted = encrypt(this.#key, payload).toString('base64url');
    if (encrypted.length > MAX_COOKIE_BYTES)
      throw invalidArgument('authorization', 'the token is too long for a cookie; sign in with an API key');
    return encrypted;
  }

  /** The Origin header decides whether the cookie is Secure, because a proxy in front of the server may add TLS. */
  #setCookie(exchange: HttpExchange, value: string, lifetimeMs: number): void {
    const secure = exchange.header('origin')?.startsWith('https:') ? '; Secure' : '';
    exchange.setHeader(
      'set-cookie',
      `${this.#cookieName}=${value}; Path=/api; Max-Age=${lifetimeMs / SECOND}; HttpOnly; SameSite=Strict${secure}`,
    );
  }
}
