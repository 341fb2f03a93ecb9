/** Each action that the audit log records, with the words that the web UI shows for it. The names are stored. */
export const AUDIT_LOG_ACTIONS = {
  'key.create': 'Create a key',
  'key.revoke': 'Revoke a key',
  'purge.add': 'Purge results',
  'purge.undo': 'Undo a purge',
  'worker.drain': 'Drain a worker',
  'worker.undrain': 'Undrain a worker',
  'repo.add': 'Add or change a repository',
  'repo.remove': 'Remove a repository',
  'secret.set': 'Set a secret',
  'secret.remove': 'Remove a secret',
  'fork.approve': "Approve a fork's commit",
  'session.sign-in': 'Sign in',
  'session.sign-out': 'Sign out',
  'session.end': 'End a session',
  'login.approve': 'Approve a login',
  'login.deny': 'Deny a login',
  'login.logout': 'Log out',
  'backup.create': 'Make a backup',
  'backup.restore': 'Restore a backup',
  'database.migrate': 'Migrate the databases',
  'store.repair': 'Repair the store',
} as const;

export type AuditLogAction = keyof typeof AUDIT_LOG_ACTIONS;

/** These actions only take access or trust away. An admin may need them in an emergency, such as a full disk. */
const PROTECTIVE_ACTIONS: ReadonlySet<string> = new Set<AuditLogAction>([
  'key.revoke',
  'purge.add',
  'worker.drain',
  'repo.remove',
  'secret.remove',
  'session.end',
]);

/** Whether an action goes ahead even if its entry cannot be stored. */
export function isProtectiveAction(action: string): boolean {
  return PROTECTIVE_ACTIONS.has(action);
}
