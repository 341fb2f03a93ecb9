/*
 * Finds what is left of a secret beside an ellipsis. Bazel fits a line of its progress bar to the terminal by cutting
 * off its end (`START...`) or, for an address, its middle (`https://host/...END`).
 */

const ELLIPSIS = '...';
const DOT = 46;
/** A shorter piece of a secret would be found beside the ellipses of ordinary text. */
const MIN_PIECE_LENGTH = 4;
/** This is wider than a terminal, and bounds the work for each place that is checked. */
const MAX_PIECE_LENGTH = 512;

/** Is given the range of the text that a secret, or a piece of one, takes up. */
export type OnSecret = (start: number, end: number) => void;

/** Says how much of the end of a stream's text so far may belong to a secret that is not complete yet. */
export interface UnfinishedSecret {
  /** The text from this index must be searched again, together with the text that follows. */
  readonly keepFrom: number;
  /** The text from this index must not be passed on yet. */
  readonly holdFrom: number;
}

export function findShortenedSecrets(text: Buffer, secrets: readonly Buffer[], onSecret: OnSecret): void {
  if (!text.includes(ELLIPSIS)) return;
  for (const secret of secrets) {
    const head = secret.subarray(0, MIN_PIECE_LENGTH);
    const tail = secret.subarray(-MIN_PIECE_LENGTH);
    const limit = Math.min(secret.length, MAX_PIECE_LENGTH);
    for (let start = text.indexOf(head); start >= 0; start = text.indexOf(head, start + 1)) {
      let length = head.length;
      while (length < limit && text[start + length] === secret[length]) length++;
      // The secret's next character may be a dot, which then matches the first of the ellipsis.
      const rest = text.subarray(start + head.length, start + length + ELLIPSIS.length).lastIndexOf(ELLIPSIS);
      if (rest >= 0) onSecret(start, start + head.length + rest);
    }
    for (let at = text.indexOf(tail); at >= 0; at = text.indexOf(tail, at + 1)) {
      const end = at + tail.length;
      let length = tail.length;
      while (length < limit && text[end - length - 1] === secret.at(-length - 1)) length++;
      const from = Math.max(0, end - length - ELLIPSIS.length);
      const ellipsis = text.subarray(from, at).indexOf(ELLIPSIS);
      if (ellipsis >= 0) onSecret(from + ellipsis + ELLIPSIS.length, end);
    }
  }
}

/** Finds the end of `text` that more text could turn into a shortened secret. */
export function findUnfinishedShortening(text: Buffer, secrets: readonly Buffer[]): UnfinishedSecret {
  let dots = 0;
  while (dots < ELLIPSIS.length && text.at(-dots - 1) === DOT) dots++;
  const beforeDots = text.subarray(0, text.length - dots);
  const lastBytes = text.subarray(-MAX_PIECE_LENGTH - ELLIPSIS.length);
  const ellipsis = lastBytes.lastIndexOf(ELLIPSIS);
  const afterEllipsis = lastBytes.subarray(ellipsis < 0 ? lastBytes.length : ellipsis + ELLIPSIS.length);
  let keepFrom = beforeDots.length;
  let holdFrom = text.length;
  for (const secret of secrets) {
    const headLength = dots > 0 && dots < ELLIPSIS.length ? measurePartialMatch(beforeDots, secret) : 0;
    if (headLength >= MIN_PIECE_LENGTH) holdFrom = Math.min(holdFrom, beforeDots.length - headLength);
    if (afterEllipsis.length > 0 && secret.subarray(-MAX_PIECE_LENGTH, -1).includes(afterEllipsis)) {
      holdFrom = Math.min(holdFrom, text.length - afterEllipsis.length);
      keepFrom = text.length - afterEllipsis.length - ELLIPSIS.length;
    }
  }
  return { keepFrom: Math.min(keepFrom, holdFrom), holdFrom };
}

/** Returns the length of the longest end of `text` that is the start of `pattern`, but not all of it. */
export function measurePartialMatch(text: Buffer, pattern: Buffer): number {
  const next = (from: number): number => text.indexOf(pattern[0] as number, from);
  let at = next(Math.max(0, text.length - pattern.length + 1));
  while (at >= 0 && pattern.compare(text, at, text.length, 0, text.length - at) !== 0) at = next(at + 1);
  return at < 0 ? 0 : text.length - at;
}
