import { hostname, userInfo } from 'node:os';
import { Code, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import type { AuditLogAction } from './actions.ts';
import type { AuditLogTier } from './tables.ts';
import type { AuditLogEntry } from './views.ts';

/** Who acts, and from where. */
export type AuditLogActor = Pick<AuditLogEntry, 'actor' | 'role' | 'address' | 'via'>;

/** What an action is done to. Neither field may hold a secret. */
export interface AuditLogSubject {
  readonly target?: string;
  readonly detail?: string;
}

export interface AuditLogEvent extends AuditLogSubject {
  readonly action: AuditLogAction;
  /** Set this if the request holds a secret that an error could quote. Only the error's code is then recorded. */
  readonly hidesError?: boolean;
}

/** An entry that is not yet stored. */
export type AuditLogDraft = Omit<AuditLogEntry, 'id' | 'at'>;

const MAX_FIELD_LENGTH = 400;
/** Matches Kiln's own credentials, or most of one. Someone who revokes a leaked key may give all of it as its name. */
const CREDENTIAL_PATTERN = /\b(kiln_(?:[a-z]+_)?[\w-]{12})[\w.-]{12,}/g;

/** Describes the user of a `kiln` command that opens the database itself. Such a user can do all that an admin can. */
export function describeCommandUser(): AuditLogActor {
  // A container's user often has no name.
  const user = tryOrError(() => userInfo().username);
  const name = user instanceof Error ? `uid ${process.getuid?.()}` : user;
  const { SUDO_USER: sudoUser } = process.env;
  const actor = sudoUser && sudoUser !== name ? `local:${name} (sudo by ${sudoUser})` : `local:${name}`;
  return { actor, role: 'admin', address: hostname(), via: 'command' };
}

/** Returns the entry of an action that has begun. */
export function draftEntry(who: AuditLogActor, { action, target = '', detail = '' }: AuditLogEvent): AuditLogDraft {
  return {
    actor: toFieldText(who.actor),
    role: who.role,
    address: toFieldText(who.address),
    via: who.via,
    action,
    target: toFieldText(target),
    detail: toFieldText(detail),
    outcome: 'unknown',
    error: '',
  };
}

/** Returns the entry of an action that has ended. It succeeded if `thrown` is undefined. */
export function draftEndedEntry(who: AuditLogActor, event: AuditLogEvent, thrown?: unknown): AuditLogDraft {
  const draft = draftEntry(who, event);
  if (thrown === undefined) return { ...draft, outcome: 'ok' };
  const { code, message } = KilnError.from(thrown);
  const isDenied = code === Code.PERMISSION_DENIED || code === Code.UNAUTHENTICATED;
  const error = event.hidesError ? Code[code] : toFieldText(message);
  return { ...draft, outcome: isDenied ? 'denied' : 'failed', error };
}

export function chooseTier({ role, outcome }: AuditLogDraft): AuditLogTier {
  if (role === 'admin') return 'admin';
  return outcome === 'ok' || outcome === 'unknown' ? 'user' : 'denied';
}

/** Bounds a caller's text, and removes what must not be stored: credentials, and the NULs that PostgreSQL rejects. */
function toFieldText(text: string): string {
  const clean = text
    .slice(0, 2 * MAX_FIELD_LENGTH)
    .replace(CREDENTIAL_PATTERN, '$1…')
    .replaceAll('\0', '');
  return clean.length > MAX_FIELD_LENGTH ? `${clean.slice(0, MAX_FIELD_LENGTH)}…` : clean;
}
