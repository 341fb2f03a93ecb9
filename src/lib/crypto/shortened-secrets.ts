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
    findHeads(text, secret, onSecret);
    findTails(text, secret, onSecret);
  }
}

/** Looks before each ellipsis that comes soon after the secret's first bytes. */
function findHeads(text: Buffer, secret: Buffer, onSecret: OnSecret): void {
  const head = secret.subarray(0, MIN_PIECE_LENGTH);
  for (let at = text.indexOf(head); at >= 0; ) {
    const ellipsis = text.indexOf(ELLIPSIS, at + head.length);
    if (ellipsis < 0) return;
    const length = measurePartialMatch(text.subarray(Math.max(at, ellipsis - MAX_PIECE_LENGTH), ellipsis), secret);
    if (length >= MIN_PIECE_LENGTH) onSecret(ellipsis - length, ellipsis);
    at = text.indexOf(head, ellipsis + 1);
  }
}

/** Looks after each ellipsis that comes shortly before the secret's last bytes. */
function findTails(text: Buffer, secret: Buffer, onSecret: OnSecret): void {
  const tail = secret.subarray(-MIN_PIECE_LENGTH);
  for (let at = text.lastIndexOf(tail); at >= ELLIPSIS.length; ) {
    const ellipsis = text.lastIndexOf(ELLIPSIS, at - ELLIPSIS.length);
    if (ellipsis < 0) return;
    const start = ellipsis + ELLIPSIS.length;
    const after = text.subarray(start, Math.min(at + tail.length, start + MAX_PIECE_LENGTH, start + secret.length));
    for (let last = after.lastIndexOf(tail); last >= 0; last = last > 0 ? after.lastIndexOf(tail, last - 1) : -1) {
      const length = last + tail.length;
      if (secret.compare(after, 0, length, secret.length - length) !== 0) continue;
      onSecret(start, start + length);
      break;
    }
    at = text.lastIndexOf(tail, ellipsis);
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
      // Bazel cuts a secret within one line. A log must not wait after `Deploying...` for a secret of several lines.
      if (!afterEllipsis.includes('\n')) holdFrom = Math.min(holdFrom, text.length - afterEllipsis.length);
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
