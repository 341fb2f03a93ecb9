import { diffWordsWithSpace } from 'diff';
import { countCommonPrefix, type Pair } from './sides.ts';

// These bounds keep a very long line from freezing the page, or hiding its change among what stayed the same.
const MAX_COMPARED_LENGTH = 100_000;
const MAX_EDITS = 100;
const MAX_CHANGE_LENGTH = 1000;
const MAX_UNCHANGED_LENGTH = 300;
const CONTEXT_LENGTH = 60;
/** A change inside a word of up to this length marks the whole word. */
const MAX_WORD_LENGTH = 24;
/** Surrogates count as letters, so that a pair of them stays together. */
const WORD_CHARACTER = /[\w\u00c0-\u1fff\ud800-\udfff]/;

/** A run of one side's text. An `omitted` run is left out of the view. */
export interface Segment {
  readonly kind: 'same' | 'changed' | 'omitted';
  readonly text: string;
}

/** Splits two texts into the runs that they share and those that differ. However long they are, the first change shows. */
export function diffSegments(texts: Pair<string>): Pair<Segment[]> {
  const [before, after] = texts;
  const start = before === after ? before.length : findChangeStart(texts);
  const tailLength = measureCommonTail(texts, start);
  const oldMiddle = before.slice(start, before.length - tailLength);
  const newMiddle = after.slice(start, after.length - tailLength);
  const isComparable = Math.max(oldMiddle.length, newMiddle.length) <= MAX_COMPARED_LENGTH;
  const words = isComparable ? diffWordsWithSpace(oldMiddle, newMiddle, { maxEditLength: MAX_EDITS }) : undefined;
  const listSegments = (middle: string, own: 'removed' | 'added', other: 'removed' | 'added'): Segment[] => [
    ...shortenUnchanged(before.slice(0, start)),
    ...(words
      ?.filter((word) => !word[other])
      .flatMap((word) => (word[own] ? shortenChanged(word.value) : shortenUnchanged(word.value))) ??
      shortenChanged(middle)),
    ...shortenUnchanged(before.slice(before.length - tailLength)),
  ];
  return [listSegments(oldMiddle, 'removed', 'added'), listSegments(newMiddle, 'added', 'removed')];
}

function shortenUnchanged(text: string): Segment[] {
  if (text.length <= MAX_UNCHANGED_LENGTH) return text ? [{ kind: 'same', text }] : [];
  return [
    { kind: 'same', text: text.slice(0, CONTEXT_LENGTH) },
    { kind: 'omitted', text: text.slice(CONTEXT_LENGTH, -CONTEXT_LENGTH) },
    { kind: 'same', text: text.slice(-CONTEXT_LENGTH) },
  ];
}

export function shortenChanged(text: string): Segment[] {
  if (text.length <= MAX_CHANGE_LENGTH) return text ? [{ kind: 'changed', text }] : [];
  return [
    { kind: 'changed', text: text.slice(0, MAX_CHANGE_LENGTH - CONTEXT_LENGTH) },
    { kind: 'omitted', text: text.slice(MAX_CHANGE_LENGTH - CONTEXT_LENGTH, -CONTEXT_LENGTH) },
    { kind: 'changed', text: text.slice(-CONTEXT_LENGTH) },
  ];
}

/** Returns the offset of the first difference, or of the start of the word that it is in. */
function findChangeStart(texts: Pair<string>): number {
  const common = countCommonPrefix(texts);
  let start = common;
  while (common - start < MAX_WORD_LENGTH && WORD_CHARACTER.test(texts[0].charAt(start - 1))) start--;
  return common - start < MAX_WORD_LENGTH ? start : common;
}

/** Returns the length of the end that both texts share after `start`, less the rest of a word that differs. */
function measureCommonTail([before, after]: Pair<string>, start: number): number {
  const limit = Math.min(before.length, after.length) - start;
  let common = 0;
  while (common < limit && before[before.length - 1 - common] === after[after.length - 1 - common]) common++;
  let length = common;
  while (common - length < MAX_WORD_LENGTH && WORD_CHARACTER.test(before.charAt(before.length - length))) length--;
  return common - length < MAX_WORD_LENGTH ? length : common;
}
