import { listPlainForms, listSecretForms } from './secret-forms.ts';
import {
  findShortenedSecrets,
  findUnfinishedShortening,
  measurePartialMatch,
  type OnSecret,
  type UnfinishedSecret,
} from './shortened-secrets.ts';
import { removeQuoting, UnquotedText } from './unquoted-text.ts';

/** A shorter secret would occur in ordinary text. Masking it there would both reveal it and spoil the text. */
export const MIN_SECRET_LENGTH = 6;
/** A form such as `secret$` is an ordinary word without the quoting at its edge, unless this much of it remains. */
const MIN_LENGTH_WITHOUT_EDGES = 12;
/** Matches text that ends in white space, other than the backslash and newline with which Bazel wraps a line. */
const ENDS_A_WORD = /(?<!\\\r?)[ \t\r\n]$/;
/** A shorter secret may be spelled by neighbouring words, as `builder` is in `build error`. */
const MIN_LENGTH_ACROSS_WORDS = 12;
/** Matches a space between words, as opposed to the indentation of a wrapped line. */
const SPACE_AFTER_WORD = /[^ \t\r\n][ \t]/;

interface UnquotedPattern {
  readonly bytes: Buffer;
  /** The offsets, within the first few bytes, at which the secret itself has white space. */
  readonly gaps: Set<number>;
  /** Whether a match counts even if it has spaces in it. */
  maySpanWords: boolean;
}

/**
 * Finds secrets in text. A form of a secret is searched for with the quoting removed from both it and the text, which
 * finds it under any number of layers of quotes and across line wraps. A form that is mostly quoting characters, or that
 * starts or ends with one, is searched for exactly.
 */
export class SecretFinder {
  /** The length of the longest form. It is 0 if there is nothing to find. */
  readonly longestForm: number = 0;
  readonly #plain: Buffer[];
  readonly #exact: Buffer[] = [];
  readonly #unquoted = new Map<string, UnquotedPattern>();

  constructor(secrets: readonly string[]) {
    const isLongEnough = (form: string): boolean => Buffer.byteLength(form) >= MIN_SECRET_LENGTH;
    const maskable = secrets.filter((secret) => isLongEnough(secret.trim()));
    this.#plain = maskable.flatMap(listPlainForms).map((form) => Buffer.from(form));
    for (const form of [...new Set(maskable.flatMap(listSecretForms))].filter(isLongEnough)) {
      this.longestForm = Math.max(this.longestForm, Buffer.byteLength(form));
      const unquoted = removeQuoting(form);
      const keepsEdges = form[0] === unquoted[0] && form.at(-1) === unquoted.at(-1);
      const isDistinct = Buffer.byteLength(unquoted) >= (keepsEdges ? MIN_SECRET_LENGTH : MIN_LENGTH_WITHOUT_EDGES);
      if (isDistinct) this.#addUnquoted(form, unquoted);
      if (!isDistinct || !keepsEdges) this.#exact.push(Buffer.from(form));
    }
  }

  /** Finds every form of every secret. */
  findWhole(text: Buffer, onSecret: OnSecret): void {
    for (const pattern of this.#exact) findAll(text, pattern, onSecret);
    const unquoted = new UnquotedText(text);
    for (const { bytes, maySpanWords } of this.#unquoted.values())
      (maySpanWords ? findAll : findEach)(unquoted.text, bytes, (unquotedStart, unquotedEnd) => {
        const start = unquoted.toOriginalIndex(unquotedStart);
        const end = unquoted.toOriginalIndex(unquotedEnd - 1) + 1;
        const isUnbroken = end - start === bytes.length;
        if (maySpanWords || isUnbroken || !SPACE_AFTER_WORD.test(text.toString('latin1', start, end)))
          onSecret(start, end);
      });
  }

  /** Finds the pieces of secrets beside an ellipsis. */
  findShortened(text: Buffer, onSecret: OnSecret): void {
    findShortenedSecrets(text, this.#plain, onSecret);
  }

  findUnfinished(text: Buffer): UnfinishedSecret {
    let { keepFrom, holdFrom } = findUnfinishedShortening(text, this.#plain);
    for (const pattern of this.#exact) holdFrom = Math.min(holdFrom, text.length - measurePartialMatch(text, pattern));
    const unquoted = new UnquotedText(text);
    const endsWord = ENDS_A_WORD.test(text.subarray(-3).toString('latin1'));
    for (const { bytes, gaps } of this.#unquoted.values()) {
      const length = measurePartialMatch(unquoted.text, bytes);
      if (length === 0) continue;
      const start = unquoted.toOriginalIndex(unquoted.text.length - length);
      keepFrom = Math.min(keepFrom, start);
      // Many lines end in the first letters of a secret. A live log must not wait for the line after each of those.
      if (!endsWord || length >= MIN_SECRET_LENGTH || gaps.has(length)) holdFrom = Math.min(holdFrom, start);
    }
    return { keepFrom: Math.min(keepFrom, holdFrom), holdFrom };
  }

  #addUnquoted(form: string, unquoted: string): void {
    const pattern = this.#unquoted.get(unquoted) ?? {
      bytes: Buffer.from(unquoted),
      gaps: new Set(),
      maySpanWords: false,
    };
    pattern.maySpanWords ||= pattern.bytes.length >= MIN_LENGTH_ACROSS_WORDS || /[ \t]/.test(form);
    this.#unquoted.set(unquoted, pattern);
    let offset = 0;
    for (const word of form.split(/[ \t\r\n]+/, MIN_SECRET_LENGTH)) {
      offset += Buffer.byteLength(removeQuoting(word));
      pattern.gaps.add(offset);
    }
  }
}

/** Reports every match of a short pattern, also those that overlap. */
function findEach(text: Buffer, pattern: Buffer, onMatch: OnSecret): void {
  for (let at = text.indexOf(pattern); at >= 0; at = text.indexOf(pattern, at + 1)) onMatch(at, at + pattern.length);
}

/** Covers every match of `pattern`. Of matches that overlap it skips to the last, so a repetitive secret is not slow. */
function findAll(text: Buffer, pattern: Buffer, onSecret: OnSecret): void {
  for (let at = text.indexOf(pattern); at >= 0; ) {
    const end = at + pattern.length;
    onSecret(at, end);
    const overlapping = text.lastIndexOf(pattern, end - 1);
    at = overlapping > at ? overlapping : text.indexOf(pattern, end);
  }
}
