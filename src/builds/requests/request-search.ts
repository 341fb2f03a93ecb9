import { forEachRangeYielding } from '../../lib/async/yield.ts';
import { type DigestTerm, parseDigestTerm, parseSearchTerm } from '../search-terms.ts';
import type { RequestTable } from './table.ts';
import { TextMatch } from './text-pool.ts';

type RowTest = (row: number) => boolean;

/**
 * Returns a test of whether a request matches a search. The label of one of the build's targets matches only that
 * target's requests. Any other text may be part of a target, mnemonic, action id, hash or name, or must be all of one
 * if it is quoted. A digest also matches the requests for it.
 */
export async function createRequestSearch(table: RequestTable, search: string): Promise<RowTest> {
  const { text, isQuoted } = parseSearchTerm(search);
  if (text === '') return () => true;
  const { length, texts } = table;
  const { target, mnemonic, action, hash, name } = table.columns;
  const found = await texts.search(text);
  const getMatch = (column: Uint32Array, row: number): number => found[column[row] as number] as number;

  const isOfTarget: RowTest = (row) => getMatch(target, row) === TextMatch.WHOLE;
  if (found.includes(TextMatch.WHOLE) && (await someRow(length, isOfTarget))) return isOfTarget;

  const least = isQuoted ? TextMatch.WHOLE : TextMatch.PART;
  const hasText: RowTest = (row) =>
    getMatch(target, row) >= least ||
    getMatch(mnemonic, row) >= least ||
    getMatch(action, row) >= least ||
    getMatch(hash, row) >= least ||
    getMatch(name, row) >= least;
  const digest = parseDigestTerm(text);
  if (!digest) return hasText;
  const hasDigest = createDigestTest(
    table,
    digest,
    digest.hashPrefix === text ? found : await texts.search(digest.hashPrefix),
  );
  return (row) => hasDigest(row) || hasText(row);
}

/** `found` is the result of searching the table's texts for the hash. */
function createDigestTest({ columns }: RequestTable, { size }: DigestTerm, found: Uint8Array): RowTest {
  const { hash, size: sizes } = columns;
  return (row) =>
    (found[hash[row] as number] as number) >= TextMatch.START && (size === undefined || sizes[row] === size);
}

async function someRow(length: number, test: RowTest): Promise<boolean> {
  let isFound = false;
  await forEachRangeYielding(length, (from, to) => {
    for (let row = from; row < to && !isFound; row++) isFound = test(row);
  });
  return isFound;
}
