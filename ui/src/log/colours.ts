/* Chooses the colours of a log's text. Programs ask for any pair, so each pair is adjusted until it can be read. */

import type { TerminalColour, TextStyle } from '../views.ts';

type Rgb = readonly [number, number, number];

/** WCAG's least contrast for body text, with a little to spare for rounding. */
const MIN_CONTRAST = 4.6;
const BLACK: Rgb = [0, 0, 0];
const WHITE: Rgb = [255, 255, 255];
/** These match styles/log.css. The background is the lightest that a row has, which is that of the linked line. */
const DEFAULT_TEXT = '#dedad4';
const LIGHTEST_BACKGROUND = '#33261a';
const DARKEST_BACKGROUND = '#100f0e';

/** Black, red, green, yellow, blue, magenta, cyan and white, and then the bright ones. */
const TEXT_COLOURS = [
  ...['#8a847c', '#ff7b80', '#6fd494', '#eec46a', '#82b4ff', '#dd9bf2', '#67d4dc', '#dedad4'],
  ...['#979189', '#ffa1a4', '#9aebb6', '#fbdd97', '#abccff', '#ebbcfa', '#9ae9ee', '#ffffff'],
];
/** Programs expect the first eight to be deep as backgrounds, and black to be black. */
const BACKGROUND_COLOURS = [
  ...['#000000', '#b3202c', '#1a7040', '#d9a521', '#2456b3', '#86399f', '#12707a', '#dedad4'],
  ...['#57524c', ...TEXT_COLOURS.slice(9)],
];

/** Returns the CSS colours of a style. Where one is undefined, the log's own applies. */
export function chooseColours(style: TextStyle): { color?: string; backgroundColor?: string } {
  const { colour, background, isReversed, isDim } = style;
  if (colour === undefined && background === undefined && !isReversed && !isDim) return {};
  // Black is lightened to show on the log's own background, and is truly black on any other.
  const foreground = colour === 0 && background ? BLACK : toRgb(colour ?? DEFAULT_TEXT, TEXT_COLOURS);
  const backdrop = toRgb(background ?? (isReversed ? DARKEST_BACKGROUND : LIGHTEST_BACKGROUND), BACKGROUND_COLOURS);
  const [text, behind] = isReversed ? [backdrop, foreground] : [foreground, backdrop];
  return {
    color: toCss(makeReadable(isDim ? mix(text, behind, 0.35) : text, behind)),
    backgroundColor: isReversed || background !== undefined ? toCss(behind) : undefined,
  };
}

/** Moves a colour towards white or black, whichever shows better on the background, until it has enough contrast. */
function makeReadable(text: Rgb, background: Rgb): Rgb {
  const extreme = getContrast(WHITE, background) >= getContrast(BLACK, background) ? WHITE : BLACK;
  for (let step = 0; step < 20; step++) {
    const mixed = mix(text, extreme, step / 20);
    if (getContrast(mixed, background) >= MIN_CONTRAST) return mixed;
  }
  return extreme;
}

/** In xterm's palette, 16 to 231 are a 6×6×6 RGB cube, and 232 to 255 are shades of grey. */
function toRgb(colour: TerminalColour, named: readonly string[]): Rgb {
  const hex = typeof colour === 'string' ? colour : named[colour];
  if (hex) return mapChannels((index) => Number.parseInt(hex.slice(1 + 2 * index, 3 + 2 * index), 16));
  const number = Number(colour);
  if (number >= 232) return mapChannels(() => 8 + 10 * (number - 232));
  return mapChannels((index) => {
    const level = Math.floor((number - 16) / 6 ** (2 - index)) % 6;
    return level === 0 ? 0 : 55 + 40 * level;
  });
}

function getContrast(one: Rgb, other: Rgb): number {
  const ratio = (getLuminance(one) + 0.05) / (getLuminance(other) + 0.05);
  return Math.max(ratio, 1 / ratio);
}

/** Returns the relative luminance, as WCAG defines it. */
function getLuminance(colour: Rgb): number {
  const [red, green, blue] = mapChannels((index) => {
    const value = colour[index] / 255;
    return value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4;
  });
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
}

function mix(from: Rgb, to: Rgb, fraction: number): Rgb {
  return mapChannels((index) => Math.round(from[index] + (to[index] - from[index]) * fraction));
}

function mapChannels(getChannel: (index: 0 | 1 | 2) => number): Rgb {
  return [getChannel(0), getChannel(1), getChannel(2)];
}

function toCss(colour: Rgb): string {
  return `rgb(${colour.join(', ')})`;
}
