import { invalidArgument, quote } from '../../lib/errors.ts';

/** Describes what each permission allows. Error messages use these phrases after "may not". */
export const PERMISSION_DESCRIPTIONS = {
  read: 'read the cache',
  upload: 'upload blobs or logs',
  execute: 'run actions',
  write: 'write results',
  // Those who are trusted with everyone's builds may also start workflows and trusted runs, and cancel others' work.
  'write-shared': 'write shared results',
  work: 'act as a worker',
  admin: 'administer this server',
} as const;
export type Permission = keyof typeof PERMISSION_DESCRIPTIONS;

/** The roles that a key or a token can have. */
export const ROLES = ['read', 'execute', 'write', 'worker', 'admin'] as const;
export type Role = (typeof ROLES)[number];

/** The roles that may be given to a caller with no credential. */
export const ANONYMOUS_ROLES = ['read', 'execute', 'write'] as const;

/**
 * Any role that a caller can end up with. These four cannot be assigned to a key:
 *
 * - `trusted` may do everything except administer the server. BuildGrid grants the same to every caller that it admits.
 * - `scoped-fork` is the role of a CI run for a pull request from a fork, which always has a cache scope.
 * - `fork` is the role of such a run that an earlier release recorded, and that has none.
 * - `none` grants nothing.
 */
export type EffectiveRole = Role | 'trusted' | 'scoped-fork' | 'fork' | 'none';

const GRANTS: Record<EffectiveRole, readonly Permission[]> = {
  none: [],
  read: ['read'],
  fork: ['read', 'upload'],
  'scoped-fork': ['read', 'upload', 'write'],
  execute: ['read', 'upload', 'execute'],
  write: ['read', 'upload', 'execute', 'write', 'write-shared'],
  worker: ['read', 'upload', 'work'],
  trusted: ['read', 'upload', 'execute', 'write', 'write-shared', 'work'],
  admin: ['read', 'upload', 'execute', 'write', 'write-shared', 'work', 'admin'],
};

export function roleGrants(role: EffectiveRole, permission: Permission): boolean {
  return GRANTS[role].includes(permission);
}

/** Whether a caller that has a cache scope may have a permission, whatever its role is. */
export function scopeAllows(permission: Permission): boolean {
  return GRANTS.execute.includes(permission) || permission === 'write';
}

/** Throws unless a role can be confined to a scope. A worker or an admin can change the shared results by other means. */
export function assertRoleTakesScope(role: EffectiveRole): void {
  if (!roleGrants(role, 'work')) return;
  throw invalidArgument('scope', `the role ${role} cannot have a scope; use read, execute or write`);
}

export function isRole(name: unknown): name is Role {
  return ROLES.includes(name as Role);
}

export function parseRole(name: string): Role {
  if (isRole(name)) return name;
  throw invalidArgument('role', `${quote(name)} is not one of ${ROLES.join(', ')}`);
}
