import { errors, type JWTPayload, type JWTVerifyGetKey, jwtVerify } from 'jose';
import type { Clock } from '../../../lib/clock.ts';
import { errorMessage, KilnError, quote } from '../../../lib/errors.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import type { CredentialVerifier, VerifiedCredential } from '../credential-cache.ts';
import { unauthenticated } from '../identity.ts';
import { readTokenIssuer } from '../jwt.ts';
import { accessDenied, applyRule, type ClaimRule, expandCallerName, meetsConditions } from './claims.ts';

/** An entry of the config's `authorization.trusted-issuers`, with its signing keys. */
export interface TrustedIssuer {
  readonly name: string;
  readonly issuer: string;
  readonly audience: readonly string[];
  /** The template of a caller's name, such as `{repository}`. */
  readonly caller: string;
  /** The first rule that matches applies. */
  readonly rules: readonly ClaimRule[];
  readonly getKey: JWTVerifyGetKey;
}

/** A published key must never serve as a shared secret, so the HMAC algorithms are not here. */
const ALGORITHMS = [
  'RS256',
  'RS384',
  'RS512',
  'PS256',
  'PS384',
  'PS512',
  'ES256',
  'ES384',
  'ES512',
  'EdDSA',
  'Ed25519',
];
/** A job uses its token as soon as it is issued, by a clock that may be ahead of the server's. */
const CLOCK_TOLERANCE_SECONDS = 60;
const CACHE_TTL = MINUTE;

/**
 * Returns a function that verifies the OpenID Connect tokens of CI providers. A token of any other issuer goes to
 * `verifyOther`, or else is refused. No address is ever taken from a token, so such a token causes no fetch here.
 */
export function createTrustedIssuerVerifier(
  issuers: readonly TrustedIssuer[],
  clock: Clock,
  verifyOther?: CredentialVerifier,
): CredentialVerifier {
  return async (token) => {
    const claimed = readTokenIssuer(token);
    const issuer = issuers.find((candidate) => candidate.issuer === claimed);
    if (issuer) return verifyIssuedToken(issuer, token, clock);
    if (verifyOther) return verifyOther(token);
    throw unauthenticated(
      claimed === undefined
        ? 'the credential is neither a Kiln API key nor a token that names its issuer; check that the whole of it was copied'
        : `the token's issuer, ${quote(claimed)}, is not among this server's trusted-issuers`,
    );
  };
}

async function verifyIssuedToken(issuer: TrustedIssuer, token: string, clock: Clock): Promise<VerifiedCredential> {
  const claims = await verifySignedClaims(issuer, token, clock);
  const expiresAt = Number(claims.exp) * SECOND;
  // The tolerance is for a token's start, and does not lengthen its life.
  if (expiresAt <= clock.now()) throw expiredTokenError();
  const rule = issuer.rules.find((candidate) => meetsConditions(claims, candidate.claims));
  const subject = expandCallerName('{sub}', claims);
  if (!rule) throw accessDenied(`no rule of the issuer ${quote(issuer.name)} matches the token of ${quote(subject)}`);
  // An issuer's name is unique and has no colon, so two issuers' callers cannot have the same name.
  const prefix = `oidc:${issuer.name}:`;
  const name = prefix + expandCallerName(issuer.caller, claims);
  const identity = { name, ...applyRule(rule, claims), actor: name, subject: prefix + subject, workflow: '' };
  return { identity, expiresAt, validUntil: Math.min(expiresAt, clock.now() + CACHE_TTL) };
}

async function verifySignedClaims(issuer: TrustedIssuer, token: string, clock: Clock): Promise<JWTPayload> {
  try {
    const { payload } = await jwtVerify(token, issuer.getKey, {
      algorithms: ALGORITHMS,
      issuer: issuer.issuer,
      audience: [...issuer.audience],
      requiredClaims: ['exp', 'sub'],
      currentDate: new Date(clock.now()),
      clockTolerance: CLOCK_TOLERANCE_SECONDS,
    });
    return payload;
  } catch (error) {
    if (error instanceof KilnError) throw error;
    if (error instanceof errors.JWTExpired) throw expiredTokenError();
    if (error instanceof errors.JWKSNoMatchingKey) {
      throw unauthenticated(`the token's signing key is not among the keys of ${issuer.issuer}`);
    }
    if (error instanceof errors.JWTClaimValidationFailed && error.claim === 'aud') {
      const audiences = issuer.audience.map(quote).join(' or ');
      throw unauthenticated(`the token is not meant for this server; request it with the audience ${audiences}`);
    }
    throw unauthenticated(`the token is not valid: ${errorMessage(error)}`);
  }
}

function expiredTokenError(): KilnError {
  return unauthenticated('the token has expired; request one that lasts the whole build, or use a credential helper');
}
