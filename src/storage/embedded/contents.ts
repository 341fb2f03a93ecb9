import type { Database } from 'lmdb';
import { slices } from '../../core/bytes.ts';

/**
 * What fits one LMDB page. A longer value would need free pages that are side by side, and for want of them the file
 * would keep growing while its free pages went unused.
 */
const PIECE_SIZE = 4064;
const PAGE_SIZE = 4096;
/** From here on a piece gets a page to itself. */
const SMALLEST_UNSHARED = 2000;

/** The table of byte strings by id. Each is kept as numbered pieces. */
export class Contents {
  readonly #table: Database<Buffer, Buffer>;

  constructor(table: Database<Buffer, Buffer>) {
    this.#table = table;
  }

  has(id: string): boolean {
    return this.#table.doesExist(pieceKey(id, 0));
  }

  get(id: string): Buffer | undefined {
    const pieces: Buffer[] = [];
    do {
      const lent = this.#table.getBinaryFast(pieceKey(id, pieces.length));
      if (!lent) break;
      // The library's own copy is an allocation each, where this one comes from Node's pool.
      const piece = Buffer.allocUnsafe(lent.length);
      piece.set(lent.subarray(0, piece.length));
      pieces.push(piece);
    } while (pieces.at(-1)?.length === PIECE_SIZE);
    return pieces.length > 1 ? Buffer.concat(pieces) : pieces[0];
  }

  /** Only inside a write transaction, like `remove`. */
  put(id: string, bytes: Buffer): void {
    let index = 0;
    for (const piece of slices(bytes, PIECE_SIZE)) this.#table.putSync(pieceKey(id, index++), piece as Buffer);
  }

  remove(id: string): void {
    for (let index = 0; this.#table.removeSync(pieceKey(id, index)); index++);
  }
}

/** The space that `length` bytes take in the table. */
export function storedSize(length: number): number {
  const rest = length % PIECE_SIZE;
  return Math.floor(length / PIECE_SIZE) * PAGE_SIZE + (rest < SMALLEST_UNSHARED ? Math.ceil(1.5 * rest) : PAGE_SIZE);
}

function pieceKey(id: string, index: number): Buffer {
  const key = Buffer.allocUnsafe(id.length / 2 + 4);
  key.writeUInt32BE(index, key.write(id, 'hex'));
  return key;
}
