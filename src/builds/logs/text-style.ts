import type { TerminalColour, TextStyle } from './views.ts';

/** The changes that the SGR codes other than colours make. */
const ATTRIBUTE_CODES: Record<number, TextStyle> = {
  1: { isBold: true },
  2: { isDim: true },
  3: { isItalic: true },
  4: { isUnderlined: true },
  7: { isReversed: true },
  9: { isStruck: true },
  22: { isBold: undefined, isDim: undefined },
  23: { isItalic: undefined },
  24: { isUnderlined: undefined },
  27: { isReversed: undefined },
  29: { isStruck: undefined },
  39: { colour: undefined },
  49: { background: undefined },
};

/** The codes that take a colour as their arguments. The colour of underlines is read and not used. */
const EXTENDED_COLOURS: Record<number, string> = { 38: 'colour', 48: 'background', 58: '' };

/** Most output goes from the plain style to that of one code, so those are worked out once. */
const SIMPLE_STYLES = new Map(
  Array.from({ length: 108 }, (_, code) => [String(code), computeStyle(undefined, String(code))]),
);

/** Applies the parameters of an SGR sequence, such as `1;31`. The plain style is undefined. */
export function applyStyleCodes(current: TextStyle | undefined, parameters: string): TextStyle | undefined {
  if (parameters === '' || parameters === '0') return undefined;
  return (current === undefined && SIMPLE_STYLES.get(parameters)) || computeStyle(current, parameters);
}

function computeStyle(current: TextStyle | undefined, parameters: string): TextStyle | undefined {
  let style: TextStyle = { ...current };
  const codes = parameters.split(';');
  while (codes.length > 0) {
    const [first, ...details] = (codes.shift() as string).split(':');
    const code = Number(first);
    const target = EXTENDED_COLOURS[code];
    if (target !== undefined) {
      // A colour's arguments follow either colons or semicolons.
      const colour = parseColour(details.length > 0 ? details : codes.splice(0, codes[0] === '2' ? 4 : 2));
      if (target && colour !== undefined) style = { ...style, [target]: colour };
    } else if (code === 0) style = {};
    else Object.assign(style, ATTRIBUTE_CODES[code === 4 && details[0] === '0' ? 24 : code] ?? toNamedColour(code));
  }
  return Object.values(style).some((value) => value !== undefined) ? style : undefined;
}

function toNamedColour(code: number): TextStyle {
  const index = code % 10;
  if (index > 7) return {};
  const changes: Record<number, TextStyle> = {
    30: { colour: index },
    40: { background: index },
    90: { colour: index + 8 },
    100: { background: index + 8 },
  };
  return changes[code - index] ?? {};
}

function parseColour([kind, ...values]: string[]): TerminalColour | undefined {
  // The form with colons may name a colour space before the three channels.
  const numbers = values.slice(-3).map(Number);
  if (!numbers.every((value) => value <= 255)) return undefined;
  if (kind === '5') return numbers[0];
  if (kind !== '2' || numbers.length < 3) return undefined;
  return `#${numbers.map((value) => value.toString(16).padStart(2, '0')).join('')}`;
}
