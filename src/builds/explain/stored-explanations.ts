import { createJsonItem, parseJsonItem, putItems, readItem, removeItems } from '../items.ts';
import { type BuildRow, type BuildsDb, UNSYNCED } from '../tables.ts';
import { upgradeExplanation } from './upgrade-explanation.ts';
import type { Explanation } from './views.ts';

/* An explanation is stored under its build's revision, so it is out of date as soon as the build records more requests. */

type Build = Pick<BuildRow, 'id' | 'revision'>;

export async function readStoredExplanation(db: BuildsDb, { id, revision }: Build): Promise<Explanation | undefined> {
  const data = await readItem(db.query, { build: id, kind: 'explanation' }, String(revision));
  const stored = data && parseJsonItem<Explanation>({ data });
  return stored && upgradeExplanation(stored);
}

export function storeExplanation(db: BuildsDb, { id, revision }: Build, explanation: Explanation): Promise<void> {
  const prefix = { build: id, kind: 'explanation' } as const;
  // The commit does not wait for the disk, because a lost explanation is computed again.
  return db.transaction(async ({ query }) => {
    await removeItems(query, prefix);
    await putItems(query, [createJsonItem(prefix, String(revision), explanation)]);
  }, UNSYNCED);
}
