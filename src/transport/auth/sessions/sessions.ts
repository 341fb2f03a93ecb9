import { hash, randomBytes } from 'node:crypto';
import { SerialQueue } from '../../../lib/async/serial-queue.ts';
import type { Database } from '../../../lib/db/database.ts';
import { Code, errorMessage, hasCode, invalidArgument, quote } from '../../../lib/errors.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import { API_KEY_PREFIX } from '../api-keys.ts';
import type { VerifiedCredential } from '../credential-cache.ts';
import { type Identity, RUN_CREDENTIAL_PREFIX, unauthenticated } from '../identity.ts';
import type { ProviderUser } from '../oidc/user-rules.ts';
import {
  createSessionId,
  createSessionSecret,
  decodeSessionToken,
  encodeSessionToken,
  isSessionSecret,
  parseSessionSecret,
  type SecretPurpose,
  unwrapSignInKey,
} from './secrets.ts';
import { SessionStore } from './session-store.ts';
import { encryptSignInData, SignInChecker, type SignInCheckerDeps, type SignInData } from './sign-in-checker.ts';
import type { Session, SessionRow, SessionTables } from './tables.ts';

export interface SessionsDeps extends SignInCheckerDeps {
  readonly db: Database<SessionTables>;
  /** Encrypts access tokens and tickets. Every replica has the same one. */
  readonly serverKey: Uint8Array;
  readonly limits: { readonly signInLifetime: number; readonly signInSessions: number };
}

/** Where a session is held. Both fields are only shown. */
export type SessionOrigin = Pick<Session, 'client' | 'address'>;

/** A session that has just begun. This is the only time that its secret is available. */
export interface NewSession {
  readonly secret: string;
  readonly session: Session;
  readonly identity: Identity;
}

/** A session that has been checked, with the key of its sign-in. */
interface OpenSession extends VerifiedCredential {
  readonly row: SessionRow;
  readonly signInKey: Uint8Array;
}

/** A session's end normally takes effect at once, by a database notification. If that is lost, it takes this long. */
const CACHE_TTL = 30 * SECOND;
const TICKET_LIFETIME = 10 * MINUTE;
const USE_RECORDING_INTERVAL = 5 * MINUTE;
const MAX_CLIENT_LENGTH = 300;
const UNKNOWN_SESSION = 'this server has no such session: it ended long ago, or belongs to another server';

/**
 * The sessions of browsers and of `kiln login`. A session grants only what its sign-in still grants: revoking the API
 * key, or disabling the user at the provider, ends it. A method that takes a secret throws UNAUTHENTICATED, with the
 * reason, if its session is over.
 */
export class Sessions {
  readonly store: SessionStore;
  readonly #deps: SessionsDeps;
  readonly #checker: SignInChecker;
  /** Holds a queue for each caller that has a write in progress. */
  readonly #writesByCaller = new Map<string, SerialQueue>();

  constructor(deps: SessionsDeps) {
    this.store = new SessionStore(deps.db, deps.clock, deps.limits.signInSessions);
    this.#deps = deps;
    this.#checker = new SignInChecker(this.store, deps);
  }

  /** Begins a browser's session with an API key or a token. */
  async signInWithCredential(credential: string, origin: SessionOrigin): Promise<NewSession> {
    if (isSessionSecret(credential) || credential.startsWith(RUN_CREDENTIAL_PREFIX)) {
      throw invalidArgument('authorization', 'the credential of a run or of `kiln login` cannot sign a browser in');
    }
    const { identity, expiresAt: notAfter } = await this.#deps.verifyCredential(credential);
    const method = credential.startsWith(API_KEY_PREFIX) ? 'key' : 'token';
    return this.#signIn({ credential, notAfter }, identity, { ...origin, method });
  }

  /** Begins a browser's session for a user whom the provider has signed in. Throws if no rule gives them a role. */
  async signInWithProvider(user: ProviderUser, origin: SessionOrigin): Promise<NewSession> {
    const { provider, clock } = this.#deps;
    if (!provider) throw unauthenticated('this server has no sign-in provider');
    const notAfter = user.refreshToken ? undefined : clock.now() + provider.settings.lifetimeWithoutRefresh;
    return this.#signIn({ user, notAfter }, provider.identify(user), { ...origin, method: 'sso' });
  }

  /** Verifies what a request may present: the secret from a browser's cookie, or an access token. */
  async verify(secret: string): Promise<VerifiedCredential> {
    if (secret.startsWith('kiln_login_')) {
      throw unauthenticated(
        'the secret of `kiln login` is not a credential; the credential helper exchanges it for one',
      );
    }
    const { identity, validUntil, row } = await this.#open(secret, 'web', 'access').catch((error) => {
      // Bazel shows this message as it is, and may still hold a token when its session ends.
      const needsLogin = secret.startsWith('kiln_access_') && hasCode(error, Code.UNAUTHENTICATED);
      throw needsLogin ? unauthenticated(`${error.message}; run \`kiln login\``) : error;
    });
    return { identity, validUntil, sessionId: row.id };
  }

  /** Returns the session of a browser's or a login's secret, or undefined if it is over. It checks no sign-in. */
  async find(secret: string): Promise<Session | undefined> {
    const row = await this.#findRow(secret);
    return row && !this.#findEndReason(row) ? toSession(row) : undefined;
  }

  /** Lets a browser's session approve a command-line session. The ticket can be redeemed once, within 10 minutes. */
  async approveLogin(browserSecret: string): Promise<string> {
    const { row, signInKey } = await this.#open(browserSecret, 'web');
    const expiresAt = this.#deps.clock.now() + TICKET_LIFETIME;
    return encodeSessionToken(this.#deps.serverKey, { purpose: 'ticket', sessionId: row.id }, { expiresAt, signInKey });
  }

  /** Begins the command-line session that a ticket approves. It goes on if the browser signs out afterwards. */
  async redeemLogin(ticket: string, origin: SessionOrigin): Promise<NewSession> {
    const { row: approver, identity, signInKey, expiresAt } = await this.#open(ticket, 'ticket');
    // The id comes from the ticket, so a second use of the ticket finds the session that the first one began.
    const id = hash('sha256', ticket).slice(0, approver.id.length);
    const fields = { ...origin, id, kind: 'cli', method: approver.method, sign_in: approver.sign_in } as const;
    const { row, secret } = this.#createRow(fields, { identity, signInKey, notAfter: expiresAt });
    await this.#writeFor(row.caller, () => this.store.addApproved(approver.id, row));
    return { secret, session: toSession(row), identity };
  }

  /** Issues a credential for gRPC and HTTP from a login's secret. It stops working as soon as the session ends. */
  async issueAccessToken(
    loginSecret: string,
    lifetimeMs: number,
  ): Promise<{ token: string; expiresAt: number; identity: Identity; session: Session }> {
    const { row, identity, signInKey } = await this.#open(loginSecret, 'login');
    const { serverKey, clock } = this.#deps;
    const expiresAt = Math.min(clock.now() + lifetimeMs, row.expires_at);
    const token = encodeSessionToken(serverKey, { purpose: 'access', sessionId: row.id }, { expiresAt, signInKey });
    return { token, expiresAt, identity, session: toSession(row) };
  }

  /** Ends the session of a browser's or a login's secret, on every replica. Returns it, unless it was over already. */
  async signOut(secret: string): Promise<Session | undefined> {
    const session = await this.find(secret);
    if (!session) return undefined;
    const reason = 'this session was signed out elsewhere';
    const [ended] = await this.#writeFor(session.caller, () => this.store.end(['id', session.id], reason));
    return ended;
  }

  /**
   * Runs one caller's writes in turn. They all wait for one lock, each with a connection of its own, so a reader could
   * otherwise take every connection to the database.
   */
  async #writeFor<T>(caller: string, write: () => Promise<T>): Promise<T> {
    const queue = this.#writesByCaller.get(caller) ?? new SerialQueue();
    this.#writesByCaller.set(caller, queue);
    return queue.run(() =>
      write().finally(() => {
        // The queue still counts this write.
        if (queue.size === 1) this.#writesByCaller.delete(caller);
      }),
    );
  }

  async #signIn(
    data: SignInData,
    identity: Identity,
    fields: SessionOrigin & Pick<Session, 'method'>,
  ): Promise<NewSession> {
    const signInKey = randomBytes(32);
    const id = createSessionId();
    const { row, secret } = this.#createRow(
      { ...fields, id, kind: 'browser', sign_in: id },
      { identity, signInKey, notAfter: data.notAfter },
    );
    const times = { checked_at: row.created_at, leased_until: 0, retry_at: 0, expires_at: row.expires_at };
    const signIn = { id, data: encryptSignInData(signInKey, data), problem: '', ...times };
    await this.#writeFor(row.caller, () => this.store.addSignIn(signIn, row));
    return { secret, session: toSession(row), identity };
  }

  #createRow(
    fields: SessionOrigin & Pick<SessionRow, 'id' | 'kind' | 'method' | 'sign_in'>,
    { identity, signInKey, notAfter }: { identity: Identity; signInKey: Uint8Array; notAfter: number | undefined },
  ): { row: SessionRow; secret: string } {
    const now = this.#deps.clock.now();
    const { secret, ...stored } = createSessionSecret(fields.kind, fields.id, signInKey);
    const row: SessionRow = {
      ...fields,
      ...stored,
      client: fields.client.replace(/\p{Cc}/gu, ' ').slice(0, MAX_CLIENT_LENGTH),
      caller: identity.name,
      role: identity.role,
      scope: identity.scope ?? null,
      created_at: now,
      used_at: now,
      expires_at: Math.floor(Math.min(now + this.#deps.limits.signInLifetime, notAfter ?? Number.POSITIVE_INFINITY)),
      end_reason: null,
    };
    return { row, secret };
  }

  async #findRow(secret: string): Promise<SessionRow | undefined> {
    const parsed = parseSessionSecret(secret);
    const row = parsed && (await this.store.find(parsed.sessionId));
    return row?.secret_hash === hash('sha256', secret) ? row : undefined;
  }

  #findEndReason({ end_reason, expires_at }: SessionRow): string | undefined {
    if (end_reason !== null) return end_reason;
    return expires_at <= this.#deps.clock.now() ? `this session expired at ${formatTime(expires_at)}` : undefined;
  }

  /** Checks a secret that must have one of `purposes`, then its session, and then the session's sign-in. */
  async #open(secret: string, ...purposes: SecretPurpose[]): Promise<OpenSession> {
    const { serverKey, clock } = this.#deps;
    const parsed = parseSessionSecret(secret);
    if (!parsed || !purposes.includes(parsed.purpose)) {
      throw unauthenticated('the credential is not valid here; check that the whole of it was copied');
    }
    const token = decodeSessionToken(serverKey, parsed);
    const row = await (token ? this.store.find(parsed.sessionId) : this.#findRow(secret));
    if (!row) throw unauthenticated(UNKNOWN_SESSION);
    const endReason = this.#findEndReason(row);
    if (endReason) throw unauthenticated(endReason);
    const expiresAt = Math.min(row.expires_at, token?.expiresAt ?? row.expires_at);
    if (expiresAt <= clock.now()) {
      const subject = parsed.purpose === 'ticket' ? 'the approval' : 'the access token';
      throw unauthenticated(`${subject} expired at ${formatTime(expiresAt)}`);
    }
    const signInKey = token?.signInKey ?? unwrapSignInKey(secret, row.wrapped_key);
    const verified = await this.#checkSignIn(row, signInKey);
    await this.#recordUse(row, verified.identity);
    const validUntil = Math.min(verified.validUntil, expiresAt, clock.now() + CACHE_TTL);
    return { ...verified, validUntil, row, signInKey };
  }

  /** Checks a session's sign-in. If that is no longer good, it ends every session that the sign-in has. */
  async #checkSignIn({ sign_in, caller }: SessionRow, signInKey: Uint8Array): Promise<VerifiedCredential> {
    try {
      return await this.#checker.check(sign_in, signInKey);
    } catch (error) {
      if (!hasCode(error, Code.UNAUTHENTICATED, Code.PERMISSION_DENIED)) throw error;
      const { log } = this.#deps;
      log.info(`${quote(caller)} is signed out: ${error.message}`);
      await this.store
        .end(['sign_in', sign_in], error.message)
        .catch((failure) => log.warn(`cannot record the end of a session: ${errorMessage(failure)}`));
      throw unauthenticated(error.message);
    }
  }

  async #recordUse(row: SessionRow, { role, scope }: Identity): Promise<void> {
    const use = { role, scope: scope ?? null, used_at: this.#deps.clock.now() };
    if (use.used_at < row.used_at + USE_RECORDING_INTERVAL && role === row.role && use.scope === row.scope) return;
    // The record is only shown, so a session goes on working while the database takes no writes.
    await this.store.recordUse(row.id, use).catch(() => {});
  }
}

function toSession(row: SessionRow): Session {
  const { id, kind, method, caller, role, scope, client, address, created_at, used_at, expires_at } = row;
  return { id, kind, method, caller, role, scope, client, address, created_at, used_at, expires_at };
}

function formatTime(ms: number): string {
  return `${new Date(ms).toISOString().slice(0, 16).replace('T', ' ')} UTC`;
}
