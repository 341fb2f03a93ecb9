import * as openid from 'openid-client';
import type { Clock } from '../../../lib/clock.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { formatDuration, HOUR } from '../../../lib/units.ts';
import { type Identity, unauthenticated } from '../identity.ts';
import { type Claims, readClaim } from './claims.ts';
import { fetchFromProvider } from './fetch.ts';
import { isEntra, isGoogle } from './known-issuers.ts';
import { describeProviderError, isUserRefusal } from './provider-errors.ts';
import { identifyUser, listNeededClaims, type ProviderUser, readUserName, type UserMapping } from './user-rules.ts';

/** The config's `authorization.oidc` section, which describes each field. Durations are in milliseconds. */
export interface OidcSettings extends UserMapping {
  readonly clientId: string;
  readonly clientAuth?: 'basic' | 'post';
  readonly displayName?: string;
  readonly requestScopes?: readonly string[];
  readonly requestParameters: readonly (readonly [name: string, value: string])[];
  readonly recheckInterval: number;
  readonly outageGrace: number;
  readonly lifetimeWithoutRefresh: number;
}

export interface OidcProviderDeps {
  readonly clock: Clock;
  readonly log: Logger;
  readonly stopping: AbortSignal;
  /** Returns the client secret as it is now, or undefined if Kiln is a public client. */
  readonly getClientSecret: () => string | undefined;
}

/** A sign-in that has begun. The browser keeps it in an encrypted cookie, so any replica can finish it. */
export interface SignInAttempt {
  readonly state: string;
  readonly nonce: string;
  readonly codeVerifier: string;
  readonly redirectUri: string;
}

type Tokens = openid.TokenEndpointResponse & openid.TokenEndpointResponseHelpers;

const DISCOVERY_TTL = HOUR;

/** Kiln's client of an OpenID Connect provider. It contacts the provider only when it is used. */
export class OidcProvider {
  readonly settings: OidcSettings;
  readonly #deps: OidcProviderDeps;
  #discovered: { readonly config: openid.Configuration; readonly at: number } | undefined;
  #discovering: Promise<openid.Configuration> | undefined;
  #hasWarnedOfNoRefresh = false;

  constructor(settings: OidcSettings, deps: OidcProviderDeps) {
    this.settings = settings;
    this.#deps = deps;
  }

  /** The name on the sign-in button. */
  get displayName(): string {
    const { displayName, issuer } = this.settings;
    return displayName ?? (isGoogle(issuer) ? 'Google' : isEntra(issuer) ? 'Microsoft' : 'single sign-on');
  }

  /** Logs a warning if the provider cannot be used, so that a wrong issuer shows before anyone tries to sign in. */
  async warnIfUnusable(): Promise<void> {
    await this.#discover().catch(({ message }: KilnError) => {
      if (!this.#deps.stopping.aborted) this.#deps.log.warn(`${message}; API keys and tokens are not affected`);
    });
  }

  /**
   * Begins the authorization code flow, and returns the provider's page. With `asksAccount`, the provider does not take
   * the account that is already signed in there. Throws UNAVAILABLE if the provider has never been reached.
   */
  async begin(redirectUri: string, { asksAccount = false } = {}): Promise<{ url: string; attempt: SignInAttempt }> {
    const config = await this.#discover();
    const state = openid.randomState();
    const nonce = openid.randomNonce();
    const codeVerifier = openid.randomPKCECodeVerifier();
    const parameters = chooseRequestParameters(this.settings, config.serverMetadata().scopes_supported);
    if (asksAccount) parameters.prompt = addAccountPrompt(this.settings.issuer, parameters.prompt);
    const url = openid.buildAuthorizationUrl(config, {
      ...parameters,
      redirect_uri: redirectUri,
      state,
      nonce,
      code_challenge: await openid.calculatePKCECodeChallenge(codeVerifier),
      code_challenge_method: 'S256',
    });
    return { url: url.href, attempt: { state, nonce, codeVerifier, redirectUri } };
  }

  /** Finishes a sign-in, given the query with which the provider sent the browser back. */
  async finish(attempt: SignInAttempt, query: URLSearchParams): Promise<ProviderUser> {
    const config = await this.#discover();
    const { issuer, clientId } = this.settings;
    const fail = (error: unknown): never => {
      throw unauthenticated(`the sign-in provider did not sign you in: ${describeProviderError(error)}`);
    };
    const checks = {
      expectedState: attempt.state,
      expectedNonce: attempt.nonce,
      pkceCodeVerifier: attempt.codeVerifier,
    };
    const callbackUrl = new URL(`${attempt.redirectUri}?${query}`);
    const tokens = await openid.authorizationCodeGrant(config, callbackUrl, checks).catch(fail);
    // With a nonce to check, the library has made sure that there is an ID token.
    const subject = tokens.claims()?.sub as string;
    const claims = await this.#collectClaims(config, tokens, subject).catch(fail);
    if (!tokens.refresh_token) this.#warnOfNoRefresh();
    const name = readUserName(this.settings, claims);
    return { issuer, clientId, subject, name, claims, refreshToken: tokens.refresh_token };
  }

  /**
   * Asks the provider about a user again. Throws UNAUTHENTICATED if it refuses them. If it cannot say, the result has a
   * `problem` and the old claims. Either result must be stored, because the provider may have replaced the refresh token.
   */
  async refresh(user: ProviderUser): Promise<{ user: ProviderUser; problem?: string }> {
    let { refreshToken = '' } = user;
    try {
      const config = await this.#discover();
      const tokens = await openid.refreshTokenGrant(config, refreshToken);
      refreshToken = tokens.refresh_token ?? refreshToken;
      return { user: { ...user, refreshToken, claims: await this.#collectClaims(config, tokens, user.subject) } };
    } catch (error) {
      const cause = describeProviderError(error);
      if (isUserRefusal(error)) throw unauthenticated(`the sign-in provider has ended this session (${cause})`);
      const problem = error instanceof KilnError ? error.message : `the sign-in provider failed: ${cause}`;
      return { user: { ...user, refreshToken }, problem };
    }
  }

  isIssuerOf({ issuer, clientId }: ProviderUser): boolean {
    return issuer === this.settings.issuer && clientId === this.settings.clientId;
  }

  /** Applies the rules to a user. Throws PERMISSION_DENIED if they give no role. */
  identify(user: ProviderUser): Identity {
    return identifyUser(this.settings, user);
  }

  /** Returns the ID token's claims. If one that is needed is not among them, it adds those of the userinfo endpoint. */
  async #collectClaims(config: openid.Configuration, tokens: Tokens, subject: string): Promise<Claims> {
    const claims: Claims = tokens.claims() ?? {};
    if ((claims.sub ?? subject) !== subject) throw new Error('it answered for another user');
    const isComplete = listNeededClaims(this.settings).every((claim) => readClaim(claims, claim) !== undefined);
    if (isComplete || !config.serverMetadata().userinfo_endpoint) return claims;
    return { ...(await openid.fetchUserInfo(config, tokens.access_token, subject)), ...claims };
  }

  /** Returns the provider's endpoints. Once they are known, they stay in use for as long as a new request for them fails. */
  async #discover(): Promise<openid.Configuration> {
    const known = this.#discovered;
    if (known && this.#deps.clock.now() < known.at + DISCOVERY_TTL) return known.config;
    this.#discovering ??= this.#fetchConfiguration().finally(() => {
      this.#discovering = undefined;
    });
    try {
      const config = await this.#discovering;
      this.#discovered = { config, at: this.#deps.clock.now() };
      return config;
    } catch (error) {
      if (known) return known.config;
      const problem = `the sign-in provider ${this.settings.issuer} cannot be used: ${describeProviderError(error)}`;
      throw new KilnError(Code.UNAVAILABLE, problem);
    }
  }

  #fetchConfiguration(): Promise<openid.Configuration> {
    const { issuer, clientId } = this.settings;
    return openid.discovery(new URL(issuer), clientId, undefined, this.#authenticateClient, {
      [openid.customFetch]: (url, init) => fetchFromProvider(url, init as RequestInit, this.#deps.stopping),
      // The config allows plain HTTP only for an issuer on this machine.
      execute: issuer.startsWith('http:') ? [openid.allowInsecureRequests] : [],
    });
  }

  /** The request's body is preferred, because providers disagree on how a secret is encoded for basic authentication. */
  readonly #authenticateClient: openid.ClientAuth = (server, ...rest) => {
    const secret = this.#deps.getClientSecret();
    if (secret === undefined) return openid.None()(server, ...rest);
    const offersPost = server.token_endpoint_auth_methods_supported?.includes('client_secret_post');
    const method = this.settings.clientAuth ?? (offersPost ? 'post' : 'basic');
    return (method === 'post' ? openid.ClientSecretPost : openid.ClientSecretBasic)(secret)(server, ...rest);
  };

  #warnOfNoRefresh(): void {
    if (this.#hasWarnedOfNoRefresh) return;
    this.#hasWarnedOfNoRefresh = true;
    const lifetime = formatDuration(this.settings.lifetimeWithoutRefresh);
    this.#deps.log.warn(
      `the sign-in provider gave no refresh token, so a session lasts only ${lifetime}; allow Kiln's client the grant refresh_token and the scope offline_access`,
    );
  }
}

/** Chooses the scope, and the other parameters that make each kind of provider issue a refresh token. */
export function chooseRequestParameters(
  { issuer, rules, requestScopes, requestParameters }: OidcSettings,
  supportedScopes: readonly string[] = [],
): Record<string, string> {
  // Some providers, such as Google, refuse a scope that they do not know.
  const optionalScopes = ['offline_access', ...(rules.some(({ group }) => group) ? ['groups'] : [])];
  const scopes = requestScopes ?? [
    'email',
    'profile',
    ...optionalScopes.filter((name) => supportedScopes.includes(name)),
  ];
  // The standard asks for this prompt with `offline_access`. Entra needs none, and may refuse it to all but admins.
  const needsConsent = isGoogle(issuer) || (scopes.includes('offline_access') && !isEntra(issuer));
  const parameters = {
    ...(isGoogle(issuer) && { access_type: 'offline' }),
    ...(needsConsent && { prompt: 'consent' }),
    ...Object.fromEntries(requestParameters),
    scope: [...new Set(['openid', ...scopes])].join(' '),
  };
  return Object.fromEntries(Object.entries(parameters).filter(([, value]) => value !== ''));
}

/** Every provider must support the prompt `login`. Google does not, and it and Entra have an account picker instead. */
function addAccountPrompt(issuer: string, prompts = ''): string {
  const added = isGoogle(issuer) || isEntra(issuer) ? 'select_account' : 'login';
  return [...new Set([added, ...prompts.split(' ').filter(Boolean)])].join(' ');
}
