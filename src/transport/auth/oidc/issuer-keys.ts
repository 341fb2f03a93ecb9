import { createLocalJWKSet, errors, type JWTVerifyGetKey } from 'jose';
import type { Clock } from '../../../lib/clock.ts';
import { Code, errorMessage, KilnError, quote } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { DAY, HOUR, SECOND } from '../../../lib/units.ts';
import { fetchFromProvider } from './fetch.ts';

export interface IssuerKeysDeps {
  readonly clock: Clock;
  readonly log: Logger;
  readonly stopping: AbortSignal;
}

const REFRESH_INTERVAL = HOUR;
/** Anyone can send a token with an unknown key id, so this bounds how often that makes the server fetch. */
const MIN_FETCH_INTERVAL = 10 * SECOND;
/** While an issuer cannot be reached, the keys that it last published are used for this long. */
const MAX_KEY_AGE = DAY;

/** The signing keys that an issuer publishes. They are fetched when a token first needs them, and never at start. */
export class IssuerKeys {
  readonly #issuer: string;
  readonly #jwksUrl: string | undefined;
  readonly #deps: IssuerKeysDeps;
  #fetched: { readonly getKey: JWTVerifyGetKey; readonly at: number } | undefined;
  #fetching: Promise<void> | undefined;
  #nextFetchAt = 0;
  /** Why the last fetch failed, if it did. */
  #problem: string | undefined;

  /** Without `jwksUrl`, the keys' address comes from the issuer's discovery document. */
  constructor({ issuer, jwksUrl }: { issuer: string; jwksUrl?: string }, deps: IssuerKeysDeps) {
    this.#issuer = issuer;
    this.#jwksUrl = jwksUrl;
    this.#deps = deps;
  }

  /** Finds a token's key. Throws UNAVAILABLE if it is not among the known keys, and the issuer cannot be asked. */
  readonly getKey: JWTVerifyGetKey = async (header, token) => {
    if (this.#age >= REFRESH_INTERVAL) {
      const refreshing = this.#refresh();
      // An issuer that has just failed is retried in the background, so that builds do not wait for each timeout.
      if (!this.#problem || this.#age >= MAX_KEY_AGE) await refreshing;
    }
    const findKey = async (): Promise<Awaited<ReturnType<JWTVerifyGetKey>>> => {
      if (!this.#fetched || this.#age >= MAX_KEY_AGE) throw new errors.JWKSNoMatchingKey();
      return this.#fetched.getKey(header, token);
    };
    try {
      return await findKey();
    } catch (error) {
      if (!(error instanceof errors.JWKSNoMatchingKey)) throw error;
      await this.#refresh();
      if (this.#problem) throw new KilnError(Code.UNAVAILABLE, this.#problem);
      return findKey();
    }
  };

  get #age(): number {
    return this.#fetched ? this.#deps.clock.now() - this.#fetched.at : Number.POSITIVE_INFINITY;
  }

  /** Fetches the keys, unless that was tried a moment ago. It never rejects. */
  async #refresh(): Promise<void> {
    if (this.#deps.clock.now() >= this.#nextFetchAt) {
      this.#fetching ??= this.#fetchKeys().finally(() => {
        this.#fetching = undefined;
        this.#nextFetchAt = this.#deps.clock.now() + MIN_FETCH_INTERVAL;
      });
    }
    await this.#fetching;
  }

  async #fetchKeys(): Promise<void> {
    const { clock, log } = this.#deps;
    try {
      const keySet = await this.#fetchJson(this.#jwksUrl ?? (await this.#discoverJwksUrl()));
      this.#fetched = { getKey: createLocalJWKSet(keySet as never), at: clock.now() };
      if (this.#problem) log.info(`fetched the keys of ${this.#issuer} again`);
      this.#problem = undefined;
    } catch (error) {
      const problem = `cannot fetch the keys of ${this.#issuer}: ${errorMessage(error)}`;
      if (problem !== this.#problem) log.warn(problem);
      this.#problem = problem;
    }
  }

  async #discoverJwksUrl(): Promise<string> {
    const document = await this.#fetchJson(`${this.#issuer.replace(/\/$/, '')}/.well-known/openid-configuration`);
    const { issuer, jwks_uri: url } = document;
    if (issuer !== this.#issuer)
      throw new Error(`it calls itself ${quote(String(issuer))}; set issuer to exactly that`);
    if (typeof url !== 'string' || !URL.canParse(url)) throw new Error('its discovery document has no jwks_uri');
    if (this.#issuer.startsWith('https:') && !url.startsWith('https:')) throw new Error('its jwks_uri is not HTTPS');
    return url;
  }

  async #fetchJson(url: string): Promise<Record<string, unknown>> {
    // Kubernetes serves its keys only as the second type.
    const headers = { accept: 'application/json, application/jwk-set+json' };
    const response = await fetchFromProvider(url, { headers }, this.#deps.stopping);
    if (!response.ok) throw new Error(`${url} answered with HTTP ${response.status}`);
    const value: unknown = await response.json().catch(() => undefined);
    if (typeof value !== 'object' || value === null) throw new Error(`${url} did not answer with a JSON object`);
    return value as Record<string, unknown>;
  }
}
