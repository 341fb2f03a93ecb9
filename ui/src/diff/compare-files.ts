import { fetchApi } from '../api.ts';
import { formatBytes, splitDigest } from '../format.ts';
import { isBlobMissing } from '../missing-blobs.ts';
import { BYTES_PER_ROW, type ByteDiff, diffBytes } from './byte-diff.ts';
import { describeInvisibleChange, diffLines, type LineDiff } from './line-diff.ts';
import { countCommonPrefix, mapPair, type Pair, type Sides } from './sides.ts';
import { decodeLosslessly, isBinary } from './text-encoding.ts';

/** This much of each file is compared at once. */
const WINDOW_BYTES = 2 * 1024 * 1024;
/** The search for the first difference gives up after this much of each file. */
const MAX_SCANNED_BYTES = 32 * WINDOW_BYTES;
/** In a larger file, the compared window starts at most this far before the first difference. */
const LEAD_BYTES = 4096;
const NEWLINE = 10;

/** The result of comparing two files. If they cannot be compared, it has only a `note`, which says why. */
export interface FileComparison {
  readonly note?: string;
  readonly text?: LineDiff;
  readonly binary?: ByteDiff;
}

/** The same range of two files, which are equal before it. */
interface FileWindow {
  readonly contents: Pair<Uint8Array>;
  readonly offset: number;
  /** The number of the line that the range starts in. */
  readonly line: number;
}

type ReadWindow = (offset: number) => Promise<Pair<Uint8Array>>;

/** Downloads as much of two files as is needed to show where they differ. An absent file is compared as an empty one. */
export async function compareFiles(
  instance: string,
  digests: Sides<string>,
  signal: AbortSignal,
): Promise<FileComparison> {
  const missing = await Promise.all(mapPair(digests, async (digest) => digest && isBlobMissing({ instance, digest })));
  if (missing.some(Boolean)) return { note: describeMissing(digests, mapPair(missing, Boolean)) };
  const size = Math.max(...mapPair(digests, (digest) => (digest ? splitDigest(digest).bytes : 0)));
  if (size === 0) return { note: 'The file is empty.' };

  const readSide = async (digest: string | undefined, offset: number): Promise<Uint8Array> => {
    if (!digest) return new Uint8Array();
    const response = await fetchApi('/blob', { instance, digest, offset, limit: WINDOW_BYTES }, { signal });
    return new Uint8Array(await response.arrayBuffer());
  };
  const read: ReadWindow = (offset) => Promise.all(mapPair(digests, (digest) => readSide(digest, offset)));
  const head = await read(0);
  const found = size <= WINDOW_BYTES ? { contents: head, offset: 0, line: 1 } : await findFirstChange(head, read);
  if (!found) {
    return {
      note: `The first ${formatBytes(MAX_SCANNED_BYTES)} are the same. Download both files to compare the rest.`,
    };
  }

  const { contents, offset, line } = found;
  const reachesEnd = offset + WINDOW_BYTES >= size;
  if ([...new Set([...head, ...contents])].some(isBinary)) return { binary: diffBytes(contents, offset, reachesEnd) };
  // A window may start within a line. That line is dropped, unless it is the one that differs.
  const lineEnd = offset > 0 ? contents[0].indexOf(NEWLINE) + 1 : 0;
  const start = lineEnd <= countCommonPrefix(contents) ? lineEnd : 0;
  const texts = mapPair(contents, (bytes) => decodeLosslessly(bytes.subarray(start)));
  return {
    note: offset === 0 && reachesEnd ? describeInvisibleChange(texts) : undefined,
    text: diffLines(texts, start > 0 ? line + 1 : line, reachesEnd),
  };
}

/** Reads two large files until they differ, and returns the window that starts just before that. */
async function findFirstChange(head: Pair<Uint8Array>, read: ReadWindow): Promise<FileWindow | undefined> {
  let line = 1;
  // Successive windows overlap, so that the lead of a change at the start of one is in it too.
  for (let offset = 0; offset < MAX_SCANNED_BYTES; offset += WINDOW_BYTES - LEAD_BYTES) {
    const contents = offset === 0 ? head : await read(offset);
    const common = countCommonPrefix(contents);
    const skipped = Math.max(0, common - (common % BYTES_PER_ROW) - LEAD_BYTES);
    for (const byte of contents[0].subarray(0, skipped)) if (byte === NEWLINE) line++;
    if (common < WINDOW_BYTES)
      return { contents: skipped === 0 ? contents : await read(offset + skipped), offset: offset + skipped, line };
  }
  return undefined;
}

function describeMissing(digests: Sides<string>, [lacksBefore, lacksAfter]: Pair<boolean>): string {
  let subject = `The ${lacksBefore ? 'earlier' : 'later'} version is not`;
  if (lacksBefore && lacksAfter) subject = 'Neither version is';
  if (digests.includes(undefined)) subject = 'The file is not';
  return `${subject} in the cache, so the contents cannot be shown. Files get evicted, and Bazel does not upload the sources of actions that it runs locally.`;
}
