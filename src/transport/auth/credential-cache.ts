import { LRUCache } from 'lru-cache';
import type { Clock } from '../../lib/clock.ts';
import type { Credential, Identity } from './identity.ts';

/** The result of verifying a credential. */
export interface VerifiedCredential {
  readonly identity: Identity;
  /** The time, in milliseconds since the Unix epoch, after which the credential must be verified again. */
  readonly validUntil: number;
  /** When the credential itself expires, if it does. */
  readonly expiresAt?: number;
  /** The session that the credential belongs to, if any. */
  readonly sessionId?: string;
}

/** Verifies a credential. It throws UNAUTHENTICATED if the credential is not valid. */
export type CredentialVerifier = (credential: string) => Promise<VerifiedCredential>;

/** Caches valid credentials, so that a build's thousands of calls cost one database query or one signature check. */
export class CredentialCache {
  readonly #clock: Clock;
  /** Both maps are keyed by the credential's fingerprint, which is a hash of its text. */
  readonly #entries = new LRUCache<string, VerifiedCredential>({ max: 10_000 });
  readonly #pending = new Map<string, Promise<Identity>>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Returns the credential's identity, or undefined if it is not cached or is due to be verified again. */
  get(credential: Credential): Identity | undefined {
    const verified = this.#entries.get(credential.fingerprint);
    return verified && this.#clock.now() < verified.validUntil ? verified.identity : undefined;
  }

  /**
   * Returns the credential's identity even if its entry is stale. Use it only to choose whose limit on concurrent calls
   * a call counts towards while it waits for verification, and never to grant access.
   */
  getLastKnown(credential: Credential): Identity | undefined {
    return this.#entries.peek(credential.fingerprint)?.identity;
  }

  /** Verifies a credential and caches the result. Concurrent calls with the same credential share one verification. */
  verify(credential: Credential, verify: CredentialVerifier): Promise<Identity> {
    const key = credential.fingerprint;
    return this.#pending.get(key) ?? this.#startVerification(key, () => verify(credential.text));
  }

  /** Marks every entry as stale. The identities are kept for `getLastKnown`. */
  readonly invalidateAll = (): void => {
    // The loop runs over a copy, because `set` reorders the cache.
    for (const [key, { identity }] of [...this.#entries]) this.#entries.set(key, { identity, validUntil: 0 });
    this.#pending.clear();
  };

  /** Marks the entries of one session as stale. Anyone can sign out, and that must not cost other callers their entries. */
  invalidateSession(id: string): void {
    const stale: [string, Identity][] = [];
    this.#entries.forEach(({ identity, sessionId }, key) => {
      if (sessionId === id) stale.push([key, identity]);
    });
    for (const [key, identity] of stale) this.#entries.set(key, { identity, validUntil: 0 });
    this.#pending.clear();
  }

  #startVerification(key: string, verify: () => Promise<VerifiedCredential>): Promise<Identity> {
    // A verification that began before `invalidateAll` may have read a key that is now revoked, so it is not cached.
    const isCurrent = (): boolean => this.#pending.get(key) === verification;
    const verification: Promise<Identity> = verify()
      .then(
        (verified) => {
          if (isCurrent()) this.#entries.set(key, verified);
          return verified.identity;
        },
        (error) => {
          this.#entries.delete(key);
          throw error;
        },
      )
      .finally(() => {
        if (isCurrent()) this.#pending.delete(key);
      });
    this.#pending.set(key, verification);
    return verification;
  }
}
