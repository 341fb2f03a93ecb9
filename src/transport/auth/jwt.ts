import { createPublicKey, createSecretKey, type KeyObject } from 'node:crypto';
import { createRemoteJWKSet, errors, type JWTPayload, type JWTVerifyGetKey, jwtVerify } from 'jose';
import type { Clock } from '../../lib/clock.ts';
import { Code, invalidArgument, KilnError, messageOf, quote } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { unauthenticated } from './identity.ts';
import { isRole, ROLES, type Standing } from './roles.ts';
import type { Verified } from './verdicts.ts';

export interface JwtSettings {
  /** The only one that is accepted, such as `rs256`. */
  readonly algorithm: string;
  /** An HMAC secret or a public key, or else where the keys are published. */
  readonly keys: { readonly secret: string } | { readonly urls: readonly string[]; readonly refreshMs: number };
  readonly audiences: readonly string[];
  readonly issuers?: readonly string[];
  /** The claim that holds a role. Without one, every good token is `trusted`. */
  readonly roleClaim?: string;
}

/** An unknown key id has the keys fetched again, but no more often than this. */
const REFETCH_PAUSE = SECOND;
const TRUSTED_FOR = MINUTE;

export function jwtVerifier(settings: JwtSettings, clock: Clock): (token: string) => Promise<Verified> {
  const { algorithm, keys, audiences, issuers, roleClaim } = settings;
  const keyFor = 'secret' in keys ? fixedKey(algorithm, keys.secret) : publishedKeys(keys.urls, keys.refreshMs);
  return async (token) => {
    const { payload } = await jwtVerify(token, keyFor, {
      algorithms: [algorithm.toUpperCase()],
      requiredClaims: ['exp'],
      audience: audiences.length > 0 ? [...audiences] : undefined,
      issuer: issuers && [...issuers],
      currentDate: new Date(clock.now()),
    }).catch(refuse);
    // It was made for some other service.
    if (audiences.length === 0 && payload.aud) throw unauthenticated('the token has an audience, and this server none');
    const subject = textOf(payload.sub);
    const identity = {
      name: `jwt:${subject}`,
      role: roleOf(payload, roleClaim),
      subject,
      actor: payload.act ? textOf(payload.act) : subject,
      workflow: textOf([payload.aud].flat()[0]),
    };
    return { identity, until: Math.min(Number(payload.exp) * SECOND, clock.now() + TRUSTED_FOR) };
  };
}

function fixedKey(algorithm: string, secret: string): JWTVerifyGetKey {
  const key = parseKey(algorithm, secret);
  return () => key;
}

function parseKey(algorithm: string, secret: string): KeyObject {
  const field = 'authorization.secret';
  if (algorithm.startsWith('hs')) {
    // Anyone could sign with a public key that was taken for a shared secret.
    if (secret === '' || secret.includes('-----BEGIN'))
      throw invalidArgument(field, `${algorithm} needs a shared secret`);
    return createSecretKey(Buffer.from(secret));
  }
  try {
    const key = createPublicKey(secret);
    if (key.asymmetricKeyType === (algorithm.startsWith('es') ? 'ec' : 'rsa')) return key;
  } catch {
    // OpenSSL's own message names nothing that a user could mend.
  }
  throw invalidArgument(field, `the file does not hold a PEM public key or certificate for ${algorithm}`);
}

/** Asks each set in turn. */
function publishedKeys(urls: readonly string[], refreshMs: number): JWTVerifyGetKey {
  const sets = urls.map((url) =>
    createRemoteJWKSet(new URL(url), { cacheMaxAge: refreshMs, cooldownDuration: REFETCH_PAUSE }),
  );
  return async (header, token) => {
    let failure = unauthenticated('the token names no key that is published');
    for (const set of sets) {
      try {
        return await set(header, token);
      } catch (error) {
        if (error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWKSMultipleMatchingKeys) continue;
        failure = new KilnError(Code.UNAVAILABLE, `cannot get the keys at jwks-url: ${messageOf(error)}`);
      }
    }
    throw failure;
  };
}

function roleOf(payload: JWTPayload, claim: string | undefined): Standing {
  if (claim === undefined) return 'trusted';
  const role = payload[claim];
  if (isRole(role)) return role;
  throw new KilnError(Code.PERMISSION_DENIED, `the token's claim ${quote(claim)} is not one of ${ROLES.join(', ')}`);
}

function refuse(error: unknown): never {
  if (error instanceof KilnError) throw error;
  if (error instanceof errors.JWTExpired) throw unauthenticated('the token has expired');
  throw unauthenticated(`the token is not valid: ${messageOf(error)}`);
}

function textOf(claim: unknown): string {
  return typeof claim === 'string' ? claim : '';
}
