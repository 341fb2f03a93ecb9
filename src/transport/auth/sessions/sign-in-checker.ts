import { sleep } from '../../../lib/async/notifier.ts';
import { type Clock, systemClock } from '../../../lib/clock.ts';
import { decrypt, encrypt } from '../../../lib/crypto/encryption.ts';
import { Code, errorMessage, KilnError, quote } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { MINUTE } from '../../../lib/units.ts';
import type { VerifiedCredential } from '../credential-cache.ts';
import { unauthenticated } from '../identity.ts';
import type { OidcProvider } from '../oidc/provider.ts';
import type { ProviderUser } from '../oidc/user-rules.ts';
import type { SessionStore } from './session-store.ts';
import type { SignInRow } from './tables.ts';

/** What a user signed in with. No session of the sign-in lasts beyond `notAfter`. */
export type SignInData = { readonly notAfter?: number } & (
  | { readonly credential: string }
  | { readonly user: ProviderUser }
);

export interface SignInCheckerDeps {
  readonly clock: Clock;
  readonly log: Logger;
  /** Verifies an API key or a token, as the server does for any request. */
  readonly verifyCredential: (credential: string) => Promise<VerifiedCredential>;
  readonly provider: OidcProvider | undefined;
}

/** Thrown when a user is overdue for a check, and the provider cannot be asked. The session has not ended. */
export class UncheckedUserError extends KilnError {
  constructor(problem: string) {
    super(Code.UNAVAILABLE, `your access cannot be confirmed for now: ${problem}`);
  }
}

/** This covers the three requests of a refresh. A process that dies with the lease delays the others this long. */
const LEASE_DURATION = MINUTE;
const LEASE_POLL_INTERVAL = 100;
const RETRY_INTERVAL = MINUTE;

export function encryptSignInData(key: Uint8Array, data: SignInData): Buffer {
  return encrypt(key, JSON.stringify(data));
}

/** Checks that what a user signed in with is still good: their key or token, or their account at the provider. */
export class SignInChecker {
  readonly #store: SessionStore;
  readonly #deps: SignInCheckerDeps;

  constructor(store: SessionStore, deps: SignInCheckerDeps) {
    this.#store = store;
    this.#deps = deps;
  }

  /** Throws UNAUTHENTICATED or PERMISSION_DENIED if the sign-in is no longer good, and another code if that is unknown. */
  async check(id: string, key: Uint8Array): Promise<VerifiedCredential> {
    // Waiting for another process takes real time, whatever the server's clock says.
    const deadline = systemClock.now() + 2 * LEASE_DURATION;
    while (systemClock.now() < deadline) {
      const row = await this.#store.findSignIn(id);
      if (!row) throw unauthenticated('this session has ended');
      const data: SignInData = JSON.parse(decrypt(key, row.data).toString());
      if ('credential' in data) return this.#deps.verifyCredential(data.credential);
      const verified = await this.#checkUser(row, key, data);
      if (verified) return verified;
      await sleep(systemClock, LEASE_POLL_INTERVAL);
    }
    throw new UncheckedUserError('another replica is still asking the sign-in provider');
  }

  /** Returns undefined if another process is refreshing the user, so that the row must be read again. */
  async #checkUser(
    row: SignInRow,
    key: Uint8Array,
    { user, notAfter }: { user: ProviderUser; notAfter?: number },
  ): Promise<VerifiedCredential | undefined> {
    const { provider, clock, log } = this.#deps;
    if (!provider?.isIssuerOf(user)) throw unauthenticated("this server's sign-in provider has changed");
    if (!user.refreshToken)
      return { identity: provider.identify(user), validUntil: notAfter ?? 0, expiresAt: notAfter };
    const now = clock.now();
    const isDue = now >= row.checked_at + provider.settings.recheckInterval && now >= row.retry_at;
    if (!isDue) return this.#judge(provider, row, user);
    if (now < row.leased_until) return undefined;
    const retry_at = now + RETRY_INTERVAL;
    try {
      if (!(await this.#store.leaseSignIn(row, now + LEASE_DURATION))) return undefined;
    } catch (error) {
      // A database that takes no writes could not store a new refresh token, so this counts as an outage.
      return this.#judge(provider, { ...row, retry_at, problem: errorMessage(error) }, user);
    }
    const { user: refreshed, problem } = await provider.refresh(user);
    if (problem) log.warn(`cannot confirm the access of ${quote(user.name)}: ${problem}`);
    const outcome = problem ? { retry_at, problem } : { checked_at: now, retry_at: 0, problem: '' };
    const updated = { ...row, ...outcome, data: encryptSignInData(key, { user: refreshed }) };
    await this.#store.saveSignIn(updated);
    return this.#judge(provider, updated, refreshed);
  }

  /** Admits a user by the provider's last answer, unless that is older than the grace for an outage allows. */
  #judge(provider: OidcProvider, row: SignInRow, user: ProviderUser): VerifiedCredential {
    const dueAt = row.checked_at + provider.settings.recheckInterval;
    if (!row.problem) return { identity: provider.identify(user), validUntil: dueAt };
    const graceEndsAt = dueAt + provider.settings.outageGrace;
    if (this.#deps.clock.now() >= graceEndsAt) throw new UncheckedUserError(row.problem);
    return { identity: provider.identify(user), validUntil: Math.min(row.retry_at, graceEndsAt) };
  }
}
