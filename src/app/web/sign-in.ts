import { randomBytes } from 'node:crypto';
import type { BuildsDb } from '../../builds/tables.ts';
import type { Clock } from '../../lib/clock.ts';
import { seal, unseal } from '../../lib/crypto/sealing.ts';
import { invalidArgument } from '../../lib/errors.ts';
import { DAY, SECOND } from '../../lib/units.ts';
import { VERSION } from '../../lib/version.ts';
import { findCredential } from '../../transport/auth/identity.ts';
import { api, READING } from '../../transport/http/api.ts';
import type { Exchange, Route } from '../../transport/http/route.ts';
import type { Site } from './site.ts';
import type { SessionView } from './views.ts';

const LIFETIME = 14 * DAY;
/** Browsers drop a larger cookie without a word. */
const MAX_COOKIE = 4000;

/**
 * A browser's cookie holds its key or token, which is checked at each request as any other is, so revoking that signs
 * it out. It is sealed because browsers send a cookie to every port of a host. Replicas share the seal in their database.
 */
export class SignIn {
  readonly #key: Buffer;
  readonly #name: string;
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
    this.#name = `kiln-${secret.slice(64)}`;
    this.#clock = clock;
  }

  /** One that is damaged or has expired counts as none. */
  readonly credentialIn = (cookies: string): string | undefined => {
    const cookie = cookies.split(/;\s*/).find((each) => each.startsWith(`${this.#name}=`));
    if (!cookie) return undefined;
    try {
      const sealed = Buffer.from(cookie.slice(this.#name.length + 1), 'base64url');
      const [until, credential] = JSON.parse(unseal(this.#key, sealed).toString());
      return this.#clock.now() < until ? credential : undefined;
    } catch {
      return undefined;
    }
  };

  routes({ takesCredentials, bazelrc }: Site): Route[] {
    const sessionOf = ({ visit }: Exchange, isSignedIn: boolean): SessionView => ({
      ...{ caller: visit.identity.name, role: visit.identity.role, takesCredentials, isSignedIn },
      ...{ version: VERSION, bazelrc: bazelrc() },
    });
    return [
      api('GET /session', READING, async (exchange) =>
        sessionOf(exchange, this.credentialIn(exchange.header('cookie') ?? '') !== undefined),
      ),

      api('POST /session', READING, async (exchange) => {
        const credential = findCredential({ header: (name) => exchange.header(name), isLocal: () => false })?.text;
        if (!credential || !takesCredentials)
          throw invalidArgument('authorization', 'expected a key or a token, on a server that asks for one');
        this.#setCookie(exchange, this.#seal(credential), LIFETIME);
        return sessionOf(exchange, true);
      }),

      // Whoever's key has been revoked must still be able to leave.
      api('DELETE /session', 'probe', async (exchange) => {
        this.#setCookie(exchange, '', 0);
        return {};
      }),
    ];
  }

  #seal(credential: string): string {
    const sealed = seal(this.#key, JSON.stringify([this.#clock.now() + LIFETIME, credential])).toString('base64url');
    if (sealed.length > MAX_COOKIE)
      throw invalidArgument('authorization', 'the token is too long for a cookie; sign in with an API key');
    return sealed;
  }

  /** The page's own address says whether it is behind TLS, which a proxy may have added. */
  #setCookie(exchange: Exchange, value: string, lifetimeMs: number): void {
    const secure = exchange.header('origin')?.startsWith('https:') ? '; Secure' : '';
    exchange.setHeader(
      'set-cookie',
      `${this.#name}=${value}; Path=/api; Max-Age=${lifetimeMs / SECOND}; HttpOnly; SameSite=Strict${secure}`,
    );
  }
}
