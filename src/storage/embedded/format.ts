import type { FolderFormat } from '../../db/folder.ts';

/* docs/storage.md describes the format. */

export const FORMAT: FolderFormat = { kind: 'store', version: 1 };
export const INDEX_FILE = 'index.mdb';
