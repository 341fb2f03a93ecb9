import { Code, KilnError } from '../core/errors.ts';
import type { Masker } from '../core/masking.ts';
import type { Standing } from './roles.ts';

/** The three things that BuildGrid's ACL file can ask of a caller. */
export interface Claims {
  readonly actor: string;
  readonly subject: string;
  readonly workflow: string;
}

export interface Identity extends Claims {
  /** `key:NAME`, `jwt:SUBJECT` and the like; empty for a caller that has not said who it is. */
  readonly name: string;
  readonly role: Standing;
  /** For a run: the one instance in which its caller was found to have that role. */
  readonly instance?: string;
  /** For a run that was given secrets: hides them in what it publishes. */
  readonly masker?: Masker;
}

export function anonymous(role: Standing): Identity {
  return { name: '', role, actor: '', subject: '', workflow: '' };
}

/** What a call shows of its caller, over gRPC or HTTP. */
export interface Presented {
  header(name: string): string | undefined;
  /** The host that was asked for, which may have `KEY@` in front. */
  readonly authority: string;
  /** Whether it came from loopback or a Unix socket. */
  isLocal(): boolean;
}

/** How the credential of a run begins. */
export const RUN_PREFIX = 'kiln_run_';

export const API_KEY_HEADER = 'x-buildbuddy-api-key';

/** The key or token of a call, from the first of the places where clients put one. */
export function credentialOf(presented: Presented): string | undefined {
  const keys = presented.header(API_KEY_HEADER);
  // Bazel sends one for each .bazelrc that has one, and Node joins them. The last wins, as with any other flag.
  if (keys) return keys.slice(keys.lastIndexOf(',') + 1).trim() || keys;
  const [, scheme, value = ''] = /^(bearer|basic) +(\S+)/i.exec(presented.header('authorization') ?? '') ?? [];
  if (scheme) return scheme.toLowerCase() === 'bearer' ? value : passwordOf(Buffer.from(value, 'base64').toString());
  const at = presented.authority.lastIndexOf('@');
  return at > 0 ? passwordOf(presented.authority.slice(0, at)) : undefined;
}

/** From `USER:PASSWORD`. A client that is given `KEY@host` sends the key as the user. */
function passwordOf(userInfo: string): string {
  const [user = '', password] = userInfo.split(/:(.*)/s);
  return password || user;
}

export function unauthenticated(problem: string): KilnError {
  return new KilnError(Code.UNAUTHENTICATED, problem);
}
