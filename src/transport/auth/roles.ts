import { invalidArgument, quote } from '../../lib/errors.ts';

/** What each permission lets a caller do, in the words of a refusal. */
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

/** Those that may be given to a caller with no credential. */
export const ANONYMOUS_ROLES = ['read', 'execute', 'write'] as const;

/** `trusted` is what BuildGrid grants whoever it lets in: every build service, and no administration. `fork` is for its runs. */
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

export function isRole(name: unknown): name is Role {
  return ROLES.includes(name as Role);
}

export function parseRole(name: string): Role {
  if (isRole(name)) return name;
  throw invalidArgument('role', `${quote(name)} is not one of ${ROLES.join(', ')}`);
}
