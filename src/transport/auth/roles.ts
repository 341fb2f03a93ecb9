import { invalidArgument, quote } from '../../lib/errors.ts';

/** Describes what each permission allows. Error messages use these phrases after "may not". */
export const PERMISSION_DESCRIPTIONS = {
  read: 'read the cache',
  upload: 'upload blobs or logs',
  execute: 'run actions',
  write: 'write results',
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
 * Any role that a caller can end up with. These three cannot be assigned to a key:
 *
 * - `trusted` may do everything except administer the server. BuildGrid grants the same to every caller that it admits.
 * - `fork` is the role of a CI run for a pull request from a fork.
 * - `none` grants nothing.
 */
export type EffectiveRole = Role | 'trusted' | 'fork' | 'none';

const GRANTS: Record<EffectiveRole, readonly Permission[]> = {
  none: [],
  read: ['read'],
  fork: ['read', 'upload'],
  execute: ['read', 'upload', 'execute'],
  write: ['read', 'upload', 'execute', 'write'],
  worker: ['read', 'upload', 'work'],
  trusted: ['read', 'upload', 'execute', 'write', 'work'],
  admin: ['read', 'upload', 'execute', 'write', 'work', 'admin'],
};

export function roleGrants(role: EffectiveRole, permission: Permission): boolean {
  return GRANTS[role].includes(permission);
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
