import { LRUCache } from 'lru-cache';
import type { Clock } from '../../lib/clock.ts';
import type { Credential, Identity } from './identity.ts';

export interface VerifiedCredential {
  readonly identity: Identity;
  /** When the credential must be checked again. */
  readonly validUntil: number;
}

/** Remembers good credentials, so that a build's thousands of calls cost one look-up or one signature check. */
export class CredentialCache {
  readonly #clock: Clock;
  readonly #entries = new LRUCache<string, VerifiedCredential>({ max: 10_000 });
  readonly #pending = new Map<string, Promise<Identity>>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get(credential: Credential): Identity | undefined {
    const verified = this.#entries.get(credential.fingerprint);
    return verified && this.#clock.now() < verified.validUntil ? verified.identity : undefined;
  }

  /** Who held the credential when it was last checked. That chooses where the call waits, and grants nothing. */
  getLastKnown(credential: Credential): Identity | undefined {
    return this.#entries.peek(credential.fingerprint)?.identity;
  }

  /** Calls that come together share one check. */
  verify(credential: Credential, verify: (credential: string) => Promise<VerifiedCredential>): Promise<Identity> {
    const key = credential.fingerprint;
    return this.#pending.get(key) ?? this.#startVerification(key, () => verify(credential.text));
  }

  readonly invalidateAll = (): void => {
    for (const [key, { identity }] of [...this.#entries]) this.#entries.set(key, { identity, validUntil: 0 });
    this.#pending.clear();
  };

  #startVerification(key: string, verify: () => Promise<VerifiedCredential>): Promise<Identity> {
    // A check that `forget` overtook may have seen what has since been revoked.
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
      .finally(() => isCurrent() && this.#pending.delete(key));
    this.#pending.set(key, verification);
    return verification;
  }
}
