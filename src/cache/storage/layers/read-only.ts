import { Code, KilnError } from '../../../lib/errors.ts';
import type { Blob } from '../../../protocol/blob.ts';
import type { WriteOutcome } from '../blob-store.ts';
import { ForwardingStore } from './forwarding.ts';

/** Rejects every write with PERMISSION_DENIED. */
export class ReadOnlyStore extends ForwardingStore {
  override async write(): Promise<void> {
    throw readOnlyError();
  }

  override async writeMany(blobs: readonly Blob[]): Promise<WriteOutcome[]> {
    return blobs.map(readOnlyError);
  }
}

function readOnlyError(): KilnError {
  return new KilnError(Code.PERMISSION_DENIED, 'this CAS is read-only');
}
