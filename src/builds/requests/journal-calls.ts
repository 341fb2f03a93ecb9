import type { CallPort } from '../../lib/threads/call-port.ts';
import type { RequestJournal } from './journals.ts';

/* The journal stays on the serving thread, and other threads call it through their ports. This file has both ends. */

export type JournalMethods = {
  listJournal(build: string): Promise<string[]>;
  readJournal(request: { build: string; id: string }): Promise<Uint8Array | undefined>;
  removeFromJournal(request: { build: string; ids: readonly string[] }): Promise<void>;
};

export function serveJournal(getJournal: () => RequestJournal): JournalMethods {
  return {
    listJournal: (build) => getJournal().list(build),
    readJournal: ({ build, id }) => getJournal().read(build, id),
    removeFromJournal: ({ build, ids }) => getJournal().remove(build, ids),
  };
}

export function createPortJournal(port: Pick<CallPort<JournalMethods>, 'call'>): Omit<RequestJournal, 'add'> {
  return {
    list: (build) => port.call('listJournal', build),
    read: (build, id) => port.call('readJournal', { build, id }),
    remove: (build, ids) => port.call('removeFromJournal', { build, ids }),
  };
}
