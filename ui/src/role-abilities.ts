/** What each role allows, in words that follow "may". */
export const ROLE_ABILITIES = {
  read: 'read the cache, and see and record builds',
  execute: 'read the cache, see builds, and run actions on workers',
  write: 'read and write the cache, see builds, and run actions on workers',
  worker: 'take jobs, as a worker or a runner',
  trusted: 'do everything except administer the server',
  admin: 'do everything, including creating keys and purging results',
} as const;
