import { LRUCache } from 'lru-cache';
import type { Clock } from '../../lib/clock.ts';
import type { Credential, Identity } from './identity.ts';

export interface Verified {
  readonly identity: Identity;
  /** When the credential must be checked again. */
  readonly until: number;
}

/** Remembers good credentials, so that a build's thousands of calls cost one look-up or one signature check. */
export class Verdicts {
  readonly #clock: Clock;
  readonly #known = new LRUCache<string, Verified>({ max: 10_000 });
  readonly #pending = new Map<string, Promise<Identity>>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  known(credential: Credential): Identity | undefined {
    const verified = this.#known.get(credential.fingerprint);
    return verified && this.#clock.now() < verified.until ? verified.identity : undefined;
  }

  /** Who held the credential when it was last checked. That chooses where the call waits, and grants nothing. */
  lastKnown(credential: Credential): Identity | undefined {
    return this.#known.peek(credential.fingerprint)?.identity;
  }

  /** Calls that come together share one check. */
  check(credential: Credential, verify: (credential: string) => Promise<Verified>): Promise<Identity> {
    const key = credential.fingerprint;
    return this.#pending.get(key) ?? this.#begin(key, () => verify(credential.text));
  }

  readonly forget = (): void => {
    for (const [key, { identity }] of [...this.#known]) this.#known.set(key, { identity, until: 0 });
    this.#pending.clear();
  };

  #begin(key: string, verify: () => Promise<Verified>): Promise<Identity> {
    // A check that `forget` overtook may have seen what has since been revoked.
    const isCurrent = (): boolean => this.#pending.get(key) === checking;
    const checking: Promise<Identity> = verify()
      .then(
        (verified) => {
          if (isCurrent()) this.#known.set(key, verified);
          return verified.identity;
        },
        (error) => {
          this.#known.delete(key);
          throw error;
        },
      )
      .finally(() => isCurrent() && this.#pending.delete(key));
    this.#pending.set(key, checking);
    return checking;
  }
}
