import { hash } from 'node:crypto';
import type { Masker } from '../../lib/crypto/masking.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { EffectiveRole } from './roles.ts';

/** The three things that BuildGrid's ACL file can ask of a caller. */
export interface AclClaims {
  readonly actor: string;
  readonly subject: string;
  readonly workflow: string;
}

export interface Identity extends AclClaims {
  /** `key:NAME`, `jwt:SUBJECT` and the like; empty for a caller that has not said who it is. */
  readonly name: string;
  readonly role: EffectiveRole;
  /** For a run: the one instance in which its caller was found to have that role. */
  readonly instance?: string;
  /** For a run that was given secrets: hides them in what it publishes. */
  readonly masker?: Masker;
}

export function anonymousIdentity(role: EffectiveRole): Identity {
  return { name: '', role, actor: '', subject: '', workflow: '' };
}

/** What a call shows of its caller, over gRPC or HTTP. */
export interface PresentedCredentials {
  header(name: string): string | undefined;
  /** Parses a header, where the transport can keep the result for later calls that repeat that header. */
  parseHeader?<T>(name: string, parser: (value: string) => T): T | undefined;
  /** Whether it came from loopback or a Unix socket. */
  isLocal(): boolean;
}

/** How the credential of a run begins. */
export const RUN_CREDENTIAL_PREFIX = 'kiln_run_';

export const API_KEY_HEADER = 'x-buildbuddy-api-key';

/** A key or a token, as a caller sent it. */
export class Credential {
  readonly text: string;
  #fingerprint: string | undefined;

  constructor(text: string) {
    this.text = text;
  }

  /** A hash to look it up by, so that the time of a look-up says nothing about a credential that is known. */
  get fingerprint(): string {
    this.#fingerprint ??= hash('sha256', this.text, 'base64');
    return this.#fingerprint;
  }
}

/** Finds the key or token of a call, in the first of the places where clients put one. */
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

/** Bazel sends a key for each .bazelrc that has one, and they arrive joined. The last wins, as with any other flag. */
function parseApiKey(keys: string): Credential | undefined {
  return keys ? new Credential(keys.slice(keys.lastIndexOf(',') + 1).trim() || keys) : undefined;
}

function parseAuthorization(header: string): Credential | undefined {
  const [, scheme, value = ''] = /^(bearer|basic) +(\S+)/i.exec(header) ?? [];
  if (!scheme) return undefined;
  return scheme.toLowerCase() === 'bearer'
    ? new Credential(value)
    : parseUserInfo(Buffer.from(value, 'base64').toString());
}

/** The host that a gRPC client asks for may have `KEY@` in front. */
function parseAuthority(authority: string): Credential | undefined {
  const at = authority.lastIndexOf('@');
  return at > 0 ? parseUserInfo(authority.slice(0, at)) : undefined;
}

/** Reads `USER:PASSWORD`. A client that is given `KEY@host` sends the key as the user. */
function parseUserInfo(userInfo: string): Credential | undefined {
  const [user, password] = userInfo.split(/:(.*)/s);
  const text = password || user;
  return text ? new Credential(text) : undefined;
}

export function unauthenticated(problem: string): KilnError {
  return new KilnError(Code.UNAUTHENTICATED, problem);
}
