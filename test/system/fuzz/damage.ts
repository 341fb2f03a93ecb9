import fc from 'fast-check';
import { Code, KilnError } from '../../../src/lib/errors.ts';

/** Options for a property that is so many times as cheap as most, or as dear. */
export const times = (factor) => ({ numRuns: Math.ceil(fc.readConfigureGlobal().numRuns * factor) });

/** Lengths, tags and flags go wrong at these. */
const EDGES = [[0], [1], [0x7f], [0x80], [0xff], [0xff, 0xff, 0xff, 0xff], [0xff, 0xff, 0xff, 0x7f], [0, 0, 0, 0]];
const SIGNS = [
  ...'/\\:@&=<>*?!#%$.,-_+"\'`~^|()[]{} \t\r\n\0\u001b\u00a0\u2028\ufeff\ud800é😀',
  ...['', '..', '//', '-1', '0', '1e309', '99999999999999999999', 'NaN', 'null', '__proto__', 'constructor'],
];

/** fast-check favours small numbers, and a fault may be anywhere. */
export const place = fc.noBias(fc.nat());

function edited(sound, insertion, splice) {
  const edit = fc.tuple(place, fc.constantFrom(0, 0, 1, 1, 2, 8, 'same', 'same', Number.POSITIVE_INFINITY), insertion);
  return fc.tuple(sound, fc.array(edit, { maxLength: 3 })).map(([start, edits]) =>
    edits.reduce((whole, [where, cut, put]) => {
      const at = where % (whole.length + 1);
      return splice(whole.slice(0, at), put, whole.slice(at + (cut === 'same' ? put.length : cut)));
    }, start),
  );
}

export function damagedBytes(sound) {
  const insertion = fc.oneof(fc.constantFrom(...EDGES), fc.uint8Array({ maxLength: 6 }));
  return edited(sound, insertion, (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part))));
}

/** `words` are those that mean something in this kind of text. */
export function damagedText(sound, words = []) {
  const insertion = fc.oneof(fc.constantFrom(...SIGNS), fc.constantFrom('', ...words), fc.string({ maxLength: 4 }));
  return edited(sound, insertion, (...parts) => parts.join(''));
}

/** A copy of JSON in which one value, at any depth, is another or is gone. */
export function damagedJson(sound) {
  const other = fc.oneof(
    fc.constantFrom(undefined, null, [], {}, -1, 2 ** 53, ...SIGNS),
    fc.jsonValue({ maxDepth: 1 }),
  );
  const placesIn = (value) =>
    Object.entries(typeof value === 'object' ? (value ?? {}) : {}).flatMap(([key, part]) => [
      [value, key],
      ...placesIn(part),
    ]);
  return fc.tuple(sound, place, other).map(([value, where, replacement]) => {
    const top = [structuredClone(value)];
    const places = placesIn(top);
    const [owner, key] = places[where % places.length];
    owner[key] = replacement;
    return top[0];
  });
}

export const cuts = fc.array(place, { maxLength: 8 });

export function cut(bytes, positions) {
  const ends = [...positions.map((at) => at % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end));
}

export const REFUSED = Symbol('refused');

/** Small parsers throw these, and their caller adds the flag, the line or the worker. Any other kind is a fault. */
const PLAIN = [Error, SyntaxError];

export function refusal(error) {
  const isMeant = error instanceof KilnError ? error.code !== Code.INTERNAL : PLAIN.includes(error.constructor);
  const isClear = /\w/.test(error.message) && error.message.length < 4000;
  if (!isMeant || !isClear || /Cannot read properties|is not (a function|iterable)/.test(error.message)) throw error;
  return REFUSED;
}

export function outcomeOf(parse) {
  try {
    return parse();
  } catch (error) {
    return refusal(error);
  }
}
