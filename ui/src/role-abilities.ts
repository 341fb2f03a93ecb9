/** What each role allows, in words that follow "may". */
export const ROLE_ABILITIES = {
  read: 'read the cache, and see and record builds',
  execute: 'read the cache, see builds, and run actions on workers',
  write: 'read and write the cache, see builds, and run actions on workers',
  worker: 'take jobs, as a worker or a runner',
  trusted: 'do everything except administer the server',
  admin: 'do everything, including creating keys and purging results',
} as const;

/** Says what a credential allows, in words that follow "may". A scoped writer cannot write the shared results. */
export function describeAbilities(role: string, scope?: string): string | undefined {
  if (role === 'write' && scope)
    return 'read the cache, write only to its cache scope, see builds, and run actions on workers';
  return ROLE_ABILITIES[role as keyof typeof ROLE_ABILITIES];
}
