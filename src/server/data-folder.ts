import { join } from 'node:path';
import { claimFolder } from '../db/folder.ts';

export interface DataFolder extends Disposable {
  readonly store: string;
  readonly database: string;
  readonly worker: string;
}

const FORMAT = { kind: 'data folder', version: 1 };

export async function openDataFolder(path: string): Promise<DataFolder> {
  const claim = await claimFolder(path, FORMAT);
  return {
    store: join(path, 'store'),
    database: join(path, 'kiln.sqlite'),
    worker: join(path, 'worker'),
    [Symbol.dispose]: () => claim[Symbol.dispose](),
  };
}
