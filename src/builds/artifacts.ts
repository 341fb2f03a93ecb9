import { splitIntoBatches } from '../lib/async/batches.ts';
import type { BuildsDeps } from './deps.ts';
import { parseJsonItem, readJsonItems, selectItems } from './items.ts';

import type { FileRef } from './views.ts';

const PAGE_SIZE = 1000;
/** Each page walks the sets from their start, so the length of the list has a bound. */
const MAX_ARTIFACTS = 20_000;
const MAX_SETS = 5000;
/** There is one `outputs` item for each time that Bazel reported the target as completed, as in each configuration. */
const MAX_OUTPUTS = 200;
/** A set holds up to 2,000 files, so few are read at once. */
const SET_BATCH_LIMITS = { maxCount: 50 };

/** One node of the graph of named file sets in which Bazel reports outputs. It is stored as JSON. */
export interface FileSet {
  readonly files: FileRef[];
  /** The ids of the nested sets. */
  readonly sets: string[];
  /** True if `files` or `sets` was truncated. */
  readonly isCut: boolean;
}

interface ArtifactPage {
  readonly artifacts: FileRef[];
  readonly next?: string;
  /** True if the target has artifacts that no page lists. */
  readonly omitsArtifacts: boolean;
}

/** Returns a page of the files in all of the sets that a target's outputs reach. `offset` counts the files to skip. */
export async function listArtifacts(
  { db: { query } }: BuildsDeps,
  { build, owner }: { build: string; owner: string },
  offset: number,
): Promise<ArtifactPage> {
  const end = Math.min(offset + PAGE_SIZE, MAX_ARTIFACTS);
  const files = new Map<string, FileRef>();
  const seen = new Set<string>();
  let unread: string[] = [];
  let omitsArtifacts = false;
  const visit = (set: FileSet): void => {
    for (const file of set.files) files.set(file.name, file);
    const fresh = [...new Set(set.sets)].filter((name) => !seen.has(name));
    const room = MAX_SETS - seen.size;
    omitsArtifacts ||= set.isCut || fresh.length > room;
    for (const name of fresh.slice(0, room)) {
      seen.add(name);
      unread.push(name);
    }
  };
  (await readJsonItems<FileSet>(query, { build, kind: 'outputs', owner }, MAX_OUTPUTS)).forEach(visit);
  // The walk is breadth-first, and the same for every page. It stops once it has a file beyond this page.
  while (unread.length > 0 && files.size <= end) {
    const level = unread;
    unread = [];
    for (const names of splitIntoBatches(level, SET_BATCH_LIMITS)) {
      if (files.size > end) break;
      const sets = selectItems(query, { build, kind: 'file-set' }).select('data').where('name', 'in', names);
      for (const item of await sets.orderBy('name').execute()) if (files.size <= end) visit(parseJsonItem(item));
    }
  }
  const hasMore = files.size > end;
  return {
    artifacts: [...files.values()].slice(offset, end),
    next: hasMore && end < MAX_ARTIFACTS ? String(end) : undefined,
    omitsArtifacts: omitsArtifacts || (hasMore && end === MAX_ARTIFACTS),
  };
}
