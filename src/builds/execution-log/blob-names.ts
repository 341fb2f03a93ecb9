import { RequestKind } from '../../cache/services/request-observer.ts';
import { forEachRangeYielding, forEachYielding } from '../../lib/async/yield.ts';
import type { RequestTable } from '../requests/table.ts';
import type { ExecutionLog } from './execution-log.ts';

const MAX_NAME_LENGTH = 1024;

/**
 * Names the blob requests that no result or event has named, such as the uploads of sources. Each gets the first path
 * that the log gives its hash.
 */
export async function nameLoggedBlobs(table: RequestTable, log: ExecutionLog): Promise<void> {
  const { columns, texts, length } = table;
  const forEachUnnamed = (visit: (row: number, hash: number) => void): Promise<void> =>
    forEachRangeYielding(length, (start, end) => {
      for (let row = start; row < end; row++) {
        const isBlob = columns.kind[row] === RequestKind.READ_BLOB || columns.kind[row] === RequestKind.WRITE_BLOB;
        if (isBlob && columns.name[row] === 0) visit(row, columns.hash[row] as number);
      }
    });
  // Both arrays are indexed by the id of a hash.
  const isWanted = new Uint8Array(texts.count);
  const names = new Uint32Array(texts.count);
  await forEachUnnamed((_, hash) => {
    isWanted[hash] = 1;
  });
  if (!isWanted.includes(1)) return;
  await texts.buildIndex();
  await forEachYielding(log.listFiles(), ([hash, path]) => {
    const id = texts.find(Buffer.from(hash), 0, hash.length);
    if (id === 0 || !isWanted[id] || names[id]) return;
    names[id] = texts.intern(Buffer.from(path.slice(0, MAX_NAME_LENGTH).replaceAll('\n', ' ')));
  });
  texts.dropIndex();
  await forEachUnnamed((row, hash) => {
    columns.name[row] = names[hash] as number;
  });
}
