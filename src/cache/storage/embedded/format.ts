import type { DirectoryFormat } from '../../../lib/db/owned-directory.ts';

/* These are the names in a store's directory. docs/storage.md describes what each holds. */

export const STORE_FORMAT: DirectoryFormat = { kind: 'store', version: 2 };
export const LOG_DIRECTORY = 'log';
export const FILES_DIRECTORY = 'files';
export const CHECKPOINT_FILE = 'checkpoint';
