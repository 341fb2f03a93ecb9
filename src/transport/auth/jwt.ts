import { createPublicKey, createSecretKey, type KeyObject } from 'node:crypto';
import { createRemoteJWKSet, decodeJwt, errors, type JWTPayload, type JWTVerifyGetKey, jwtVerify } from 'jose';
import type { Clock } from '../../lib/clock.ts';
import { Code, errorMessage, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import type { VerifiedCredential } from './credential-cache.ts';
import { unauthenticated } from './identity.ts';
import { type EffectiveRole, isRole, ROLES } from './roles.ts';

/** Says which JSON Web Tokens a server accepts. */
export interface JwtSettings {
  /** The only signature algorithm that is accepted, such as `rs256`. */
  readonly algorithm: string;
  /**
   * `secret` is an HMAC secret or a PEM public key. `urls` are the addresses of JSON Web Key Sets, each of which is
   * cached for `refreshMs`.
   */
  readonly keys: { readonly secret: string } | { readonly urls: readonly string[]; readonly refreshMs: number };
  readonly audiences: readonly string[];
  readonly issuers?: readonly string[];
  /** The claim that holds the caller's role. If this is unset, every valid token has the role `trusted`. */
  readonly roleClaim?: string;
}

/** A token with an unknown key id causes the key set to be fetched again, but at most once in this interval. */
const MIN_REFETCH_INTERVAL = SECOND;
/** The longest that a verified token is accepted without being verified again. */
const CACHE_TTL = MINUTE;

/**
 * Returns a function that verifies a token. That function throws UNAUTHENTICATED for an invalid token,
 * PERMISSION_DENIED for one without a valid role, and UNAVAILABLE if the key set cannot be fetched.
 */
export function createJwtVerifier(settings: JwtSettings, clock: Clock): (token: string) => Promise<VerifiedCredential> {
  const { algorithm, keys, audiences, issuers, roleClaim } = settings;
  const getKey =
    'secret' in keys ? createFixedKeyResolver(algorithm, keys.secret) : createJwksResolver(keys.urls, keys.refreshMs);
  return async (token) => {
    // The signature is checked before the claims, so a token of another issuer would make the server fetch its keys.
    const claimed = issuers && readTokenIssuer(token);
    if (claimed && !issuers.includes(claimed)) {
      throw unauthenticated(`the token is not valid: this server does not trust its issuer, ${quote(claimed)} ("iss")`);
    }
    const { payload } = await jwtVerify(token, getKey, {
      algorithms: [algorithm.toUpperCase()],
      requiredClaims: ['exp'],
      audience: audiences.length > 0 ? [...audiences] : undefined,
      issuer: issuers && [...issuers],
      currentDate: new Date(clock.now()),
    }).catch(throwInvalidToken);
    // If the server has no audience of its own, a token that names one was issued for some other service.
    if (audiences.length === 0 && payload.aud) {
      throw unauthenticated(
        'the token has an audience, but the server has none; set authorization.audience to accept it',
      );
    }
    const subject = stringOrEmpty(payload.sub);
    const identity = {
      name: `jwt:${subject}`,
      role: readRole(payload, roleClaim),
      subject,
      // An ACL file matches `actor` against the claim `act`, and `workflow` against the token's first audience.
      actor: payload.act ? stringOrEmpty(payload.act) : subject,
      workflow: stringOrEmpty([payload.aud].flat()[0]),
    };
    const expiresAt = Number(payload.exp) * SECOND;
    return { identity, expiresAt, validUntil: Math.min(expiresAt, clock.now() + CACHE_TTL) };
  };
}

/** Returns the issuer that a token claims to have, without verifying it. */
export function readTokenIssuer(token: string): string | undefined {
  try {
    const { iss } = decodeJwt(token);
    return typeof iss === 'string' ? iss : undefined;
  } catch {
    return undefined;
  }
}

function createFixedKeyResolver(algorithm: string, secret: string): JWTVerifyGetKey {
  const key = parseKey(algorithm, secret);
  return () => key;
}

function parseKey(algorithm: string, secret: string): KeyObject {
  const field = 'authorization.secret';
  if (algorithm.startsWith('hs')) {
    // If a public key were used as an HMAC secret, anyone who has it could sign tokens.
    if (secret === '' || secret.includes('-----BEGIN')) {
      throw invalidArgument(field, `${algorithm} needs a shared secret, but the file is empty or holds a PEM key`);
    }
    return createSecretKey(Buffer.from(secret));
  }
  try {
    const key = createPublicKey(secret);
    if (key.asymmetricKeyType === (algorithm.startsWith('es') ? 'ec' : 'rsa')) return key;
  } catch {
    // OpenSSL's own message would not help a user, so the error below replaces it.
  }
  throw invalidArgument(field, `the file does not hold a PEM public key or certificate for ${algorithm}`);
}

/**
 * Looks for a token's key in each key set in turn, and returns the first that is the only match in its set. If there is
 * none, it throws UNAVAILABLE if a set could not be fetched, and UNAUTHENTICATED otherwise.
 */
function createJwksResolver(urls: readonly string[], refreshMs: number): JWTVerifyGetKey {
  const keySets = urls.map((url) =>
    createRemoteJWKSet(new URL(url), { cacheMaxAge: refreshMs, cooldownDuration: MIN_REFETCH_INTERVAL }),
  );
  return async (header, token) => {
    let problem = "the token's signing key is not among the keys at jwks-url";
    let fetchFailure: KilnError | undefined;
    for (const keySet of keySets) {
      try {
        return await keySet(header, token);
      } catch (error) {
        if (error instanceof errors.JWKSMultipleMatchingKeys) {
          problem = 'no single key at jwks-url matches the token: several do, so the token needs a unique key id (kid)';
        } else if (!(error instanceof errors.JWKSNoMatchingKey)) {
          fetchFailure = new KilnError(Code.UNAVAILABLE, `cannot fetch the keys at jwks-url: ${errorMessage(error)}`);
        }
      }
    }
    throw fetchFailure ?? unauthenticated(problem);
  };
}

function readRole(payload: JWTPayload, claim: string | undefined): EffectiveRole {
  if (claim === undefined) return 'trusted';
  const role = payload[claim];
  if (isRole(role)) return role;
  throw new KilnError(Code.PERMISSION_DENIED, `the token's claim ${quote(claim)} is not one of ${ROLES.join(', ')}`);
}

function throwInvalidToken(error: unknown): never {
  if (error instanceof KilnError) throw error;
  if (error instanceof errors.JWTExpired) throw unauthenticated('the token has expired');
  throw unauthenticated(`the token is not valid: ${errorMessage(error)}`);
}

function stringOrEmpty(claim: unknown): string {
  return typeof claim === 'string' ? claim : '';
}
