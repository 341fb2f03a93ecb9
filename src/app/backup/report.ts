import { pluralize } from '../../builds/explanation-text.ts';
import type { Precautions } from './precautions.ts';
import type { RestoredBackup } from './restore-backup.ts';

const MAX_LISTED_KEYS = 20;

/** Returns the lines that tell an admin what a restore has put where. */
export function describeRestore(restored: RestoredBackup, directory: string): string[] {
  const { manifest, replacedDir, hasMovedStore, owner } = restored;
  const time = new Date(manifest.createdAt).toISOString();
  const lines = [`Restored ${manifest.databases.join(', ')} in ${directory}, as they were at ${time}.`];
  if (replacedDir) lines.push(`The files that were there are now in ${replacedDir}. Delete it when all is well.`);
  if (hasMovedStore) lines.push('The cache is there too, because the release that wrote it cannot purge all results.');
  if (owner?.uid === 0 && manifest.owner.uid !== 0) {
    const user = manifest.owner.name ?? manifest.owner.uid;
    lines.push(
      `The files belong to root, and belonged to the user ${user}. Give them to the server's user with chown -R.`,
    );
  }
  return lines;
}

/** Returns the lines that tell an admin which precautions were taken, and what is left to do. */
export function describePrecautions({ purges, keys, endedSessions, endedJobs, needsIndexing }: Precautions): string[] {
  const lines = [
    purges?.copied && `Kept ${pluralize(purges.copied, 'purge')} from after the backup.`,
    purges?.reinstated && `Put back in force ${pluralize(purges.reinstated, 'purge')} undone after the backup.`,
    purges?.hasPurgedAll &&
      'Purged every result written until now, because the purges after the backup are not known. ' +
        'If there were none, "kiln purge undo all" serves those results again.',
    keys?.revoked.length && `Revoked again, as after the backup: ${listKeys(keys.revoked)}.`,
    keys?.unchecked.length &&
      `These keys work, even if they were revoked after the backup: ${listKeys(keys.unchecked)}. ` +
        'Revoke any that were with "kiln key revoke", before you start the server.',
    endedSessions && `Ended ${pluralize(endedSessions, 'session')}; their users must sign in again.`,
    endedJobs && `Failed ${pluralize(endedJobs, 'action or run', 'actions and runs')} that had not finished.`,
    needsIndexing && 'The index no longer lists the blobs in its storage. Run "kiln index CONFIG" to add them.',
  ];
  return lines.filter((line) => typeof line === 'string');
}

function listKeys(names: readonly string[]): string {
  const rest = names.length - MAX_LISTED_KEYS;
  return names.slice(0, MAX_LISTED_KEYS).join(', ') + (rest > 0 ? `, and ${rest} more` : '');
}
