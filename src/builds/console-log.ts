import { Code, KilnError } from '../lib/errors.ts';
import type { ByteRange } from '../protocol/blob.ts';
import type { Archive } from './archive.ts';
import { itemsOn, numbered } from './items.ts';

const PIECES_AT_ONCE = 32;

/** A part of a build's console log. Each stored piece is named by the offset at which it ends. */
export async function* readConsole(
  { db }: Archive,
  build: string,
  { start, end }: ByteRange,
): AsyncGenerator<Uint8Array> {
  const pieces = itemsOn(db.query, { build, kind: 'console' })
    .select(['name', 'data'])
    .orderBy('name')
    .limit(PIECES_AT_ONCE);
  for (let at = start; at < end; ) {
    const found = await pieces.where('name', '>', numbered(at)).execute();
    if (found.length === 0) throw new KilnError(Code.NOT_FOUND, 'the build has expired');
    for (const { name, data } of found) {
      const first = Number(name) - data.length;
      if (first < end) yield data.subarray(at - first, end - first);
      at = Number(name);
    }
  }
}
