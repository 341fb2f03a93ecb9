import { hash } from 'node:crypto';
import type { Masker } from '../../lib/crypto/masking.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { Scope } from '../../protocol/scope.ts';
import type { EffectiveRole } from './roles.ts';

/** The three attributes of a caller that the rules of BuildGrid's ACL file can match. */
export interface AclClaims {
  readonly actor: string;
  readonly subject: string;
  readonly workflow: string;
}

/** An authenticated or anonymous caller. A CI run stores its identity as JSON, so the field names must not change. */
export interface Identity extends AclClaims {
  /** A name such as `key:NAME`, `sso:EMAIL` or `jwt:SUBJECT`. It is empty for an anonymous caller. */
  readonly name: string;
  readonly role: EffectiveRole;
  /** The cache scope that the caller's writes are confined to. Whatever sets it must call `assertRoleTakesScope`. */
  readonly scope?: Scope;
  /**
   * A CI run is confined to this instance, because the role of the caller who started the run was checked only there.
   */
  readonly instance?: string;
  /** If a CI run was given secrets, this masks them in everything that the run publishes. */
  readonly masker?: Masker;
}

export function anonymousIdentity(role: EffectiveRole): Identity {
  return { name: '', role, actor: '', subject: '', workflow: '' };
}

/** The parts of a gRPC call or an HTTP request that authentication reads. */
export interface PresentedCredentials {
  header(name: string): string | undefined;
  /** Parses a header. A transport implements this if it can cache the result for calls that repeat the header. */
  parseHeader?<T>(name: string, parser: (value: string) => T): T | undefined;
  /** Whether the request came from loopback or a Unix socket. */
  isLocal(): boolean;
}

/** The credential of a CI run begins with this prefix. */
export const RUN_CREDENTIAL_PREFIX = 'kiln_run_';

/** Kiln reads API keys from the same header as BuildBuddy does. */
export const API_KEY_HEADER = 'x-buildbuddy-api-key';

/** An API key or a token, as the caller sent it. It has not been verified. */
export class Credential {
  readonly text: string;
  #fingerprint: string | undefined;

  constructor(text: string) {
    this.text = text;
  }

  /** The credential's cache key. It is a hash, so the timing of a look-up reveals nothing about valid credentials. */
  get fingerprint(): string {
    this.#fingerprint ??= hash('sha256', this.text, 'base64');
    return this.#fingerprint;
  }
}

/** Finds a request's key or token. It tries the API key header, then `authorization`, then `KEY@host`. */
export function findCredential(credentials: PresentedCredentials): Credential | undefined {
  return (
    parseHeader(credentials, API_KEY_HEADER, parseApiKey) ??
    parseHeader(credentials, 'authorization', parseAuthorization) ??
    parseHeader(credentials, ':authority', parseAuthority)
  );
}

function parseHeader<T>(credentials: PresentedCredentials, name: string, parser: (value: string) => T): T | undefined {
  if (credentials.parseHeader) return credentials.parseHeader(name, parser);
  const value = credentials.header(name);
  return value === undefined ? undefined : parser(value);
}

/**
 * Bazel sends the header once for each .bazelrc that sets it, and the values arrive joined by commas. The last one
 * wins, as it does for any other flag.
 */
function parseApiKey(keys: string): Credential | undefined {
  // If the last value is blank, the whole header becomes the credential, so that it is rejected rather than ignored.
  return keys ? new Credential(keys.slice(keys.lastIndexOf(',') + 1).trim() || keys) : undefined;
}

function parseAuthorization(header: string): Credential | undefined {
  const [, scheme, value = ''] = /^(bearer|basic) +(\S+)/i.exec(header) ?? [];
  if (!scheme) return undefined;
  return scheme.toLowerCase() === 'bearer'
    ? new Credential(value)
    : parseUserInfo(Buffer.from(value, 'base64').toString());
}

/** Reads the credential from an `:authority` of the form `KEY@host` or `USER:PASSWORD@host`. */
function parseAuthority(authority: string): Credential | undefined {
  const at = authority.lastIndexOf('@');
  return at > 0 ? parseUserInfo(authority.slice(0, at)) : undefined;
}

/**
 * Returns the password of `USER:PASSWORD`, or else the user, because a client that is given `KEY@host` sends the key as
 * the user.
 */
function parseUserInfo(userInfo: string): Credential | undefined {
  const [user, password] = userInfo.split(/:(.*)/s);
  const text = password || user;
  return text ? new Credential(text) : undefined;
}

export function unauthenticated(problem: string): KilnError {
  return new KilnError(Code.UNAUTHENTICATED, problem);
}
