import type { DirectoryFormat } from '../../../lib/db/owned-directory.ts';

/* The store's format marker, and the names in its directory. docs/storage.md describes what each holds. */

export const STORE_FORMAT: DirectoryFormat = { kind: 'store', version: 2 };
export const LOG_DIRECTORY = 'log';
export const FILES_DIRECTORY = 'files';
export const CHECKPOINT_FILE = 'checkpoint';
