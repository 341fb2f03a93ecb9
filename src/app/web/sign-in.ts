import { randomBytes } from 'node:crypto';
import type { BuildsDb } from '../../builds/tables.ts';
import type { Clock } from '../../lib/clock.ts';
import { decrypt, encrypt } from '../../lib/crypto/encryption.ts';
import { invalidArgument } from '../../lib/errors.ts';
import { DAY, SECOND } from '../../lib/units.ts';
import { VERSION } from '../../lib/version.ts';
import { findCredential } from '../../transport/auth/identity.ts';
import { defineApiRoute, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpExchange, HttpRoute } from '../../transport/http/route.ts';
import type { WebDeps } from './deps.ts';
import type { SessionView } from './views.ts';

const COOKIE_LIFETIME_MS = 14 * DAY;
/** Browsers drop a larger cookie without a word. */
const MAX_COOKIE_BYTES = 4000;

/**
 * A browser's cookie holds its key or token, which is checked at each request as any other is, so revoking that signs
 * it out. It is sealed because browsers send a cookie to every port of a host. Replicas share the seal in their database.
 */
export class SignIn {
  readonly #key: Buffer;
  readonly #cookieName: string;
  readonly #clock: Clock;

  static async open(db: BuildsDb, clock: Clock): Promise<SignIn> {
    const secret = { name: 'cookie', value: randomBytes(36).toString('hex') };
    // Reading first lets a server start on a full disk, where the database takes no write.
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

  /** The end of the secret names the cookie, so that two servers on one host keep theirs apart. */
  private constructor(secret: string, clock: Clock) {
    this.#key = Buffer.from(secret.slice(0, 64), 'hex');
    this.#cookieName = `kiln-${secret.slice(64)}`;
    this.#clock = clock;
  }

  /** One that is damaged or has expired counts as none. */
  readonly credentialIn = (cookies: string): string | undefined => {
    const cookie = cookies.split(/;\s*/).find((each) => each.startsWith(`${this.#cookieName}=`));
    if (!cookie) return undefined;
    try {
      const encrypted = Buffer.from(cookie.slice(this.#cookieName.length + 1), 'base64url');
      const [expiresAt, credential] = JSON.parse(decrypt(this.#key, encrypted).toString());
      return this.#clock.now() < expiresAt ? credential : undefined;
    } catch {
      return undefined;
    }
  };

  routes({ takesCredentials, bazelrc }: WebDeps): HttpRoute[] {
    const toSessionView = ({ context }: HttpExchange, isSignedIn: boolean): SessionView => ({
      ...{ caller: context.identity.name, role: context.identity.role, takesCredentials, isSignedIn },
      ...{ version: VERSION, bazelrc: bazelrc() },
    });
    return [
      defineApiRoute('GET /session', READ_ACCESS, async (exchange) =>
        toSessionView(exchange, this.credentialIn(exchange.header('cookie') ?? '') !== undefined),
      ),

      defineApiRoute('POST /session', READ_ACCESS, async (exchange) => {
        const credential = findCredential({ header: (name) => exchange.header(name), isLocal: () => false })?.text;
        if (!credential || !takesCredentials)
          throw invalidArgument('authorization', 'expected a key or a token, on a server that asks for one');
        this.#setCookie(exchange, this.#encryptCookie(credential), COOKIE_LIFETIME_MS);
        return toSessionView(exchange, true);
      }),

      // Whoever's key has been revoked must still be able to leave.
      defineApiRoute('DELETE /session', 'probe', async (exchange) => {
        this.#setCookie(exchange, '', 0);
        return {};
      }),
    ];
  }

  #encryptCookie(credential: string): string {
    const encrypted = encrypt(this.#key, JSON.stringify([this.#clock.now() + COOKIE_LIFETIME_MS, credential])).toString(
      'base64url',
    );
    if (encrypted.length > MAX_COOKIE_BYTES)
      throw invalidArgument('authorization', 'the token is too long for a cookie; sign in with an API key');
    return encrypted;
  }

  /** The page's own address says whether it is behind TLS, which a proxy may have added. */
  #setCookie(exchange: HttpExchange, value: string, lifetimeMs: number): void {
    const secure = exchange.header('origin')?.startsWith('https:') ? '; Secure' : '';
    exchange.setHeader(
      'set-cookie',
      `${this.#cookieName}=${value}; Path=/api; Max-Age=${lifetimeMs / SECOND}; HttpOnly; SameSite=Strict${secure}`,
    );
  }
}
