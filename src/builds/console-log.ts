import { Code, KilnError } from '../lib/errors.ts';
import { KiB, MiB } from '../lib/units.ts';
import type { ByteRange } from '../protocol/blob.ts';
import type { BuildsDeps } from './deps.ts';
import { selectItems, toSortableName } from './items.ts';

/** No stored piece of a console log is longer than this. A build that prints slowly has many short ones. */
export const CONSOLE_PIECE_SIZE = 64 * KiB;
const BYTES_PER_QUERY = 2 * MiB;
const PIECES_PER_QUERY = 1000;

/**
 * Streams a byte range of a build's console log. The log is stored in pieces, each named by the offset at which it
 * ends. Throws NOT_FOUND if a piece is missing, which happens when the build expires during the read.
 */
export async function* readConsoleLog(
  { db }: Pick<BuildsDeps, 'db'>,
  build: string,
  { start, end }: ByteRange,
): AsyncGenerator<Uint8Array> {
  const pieces = selectItems(db.query, { build, kind: 'console' })
    .select(['name', 'data'])
    .orderBy('name')
    .limit(PIECES_PER_QUERY);
  for (let offset = start; offset < end; ) {
    // A name is a zero-padded offset, so comparing names as text compares the offsets.
    const found = await pieces
      .where('name', '>', toSortableName(offset))
      .where('name', '<', toSortableName(Math.min(end, offset + BYTES_PER_QUERY) + CONSOLE_PIECE_SIZE))
      .execute();
    if (found.length === 0) throw new KilnError(Code.NOT_FOUND, 'the build has expired');
    for (const { name, data } of found) {
      const pieceStart = Number(name) - data.length;
      if (pieceStart < end) yield data.subarray(offset - pieceStart, end - pieceStart);
      offset = Number(name);
    }
  }
}
