import { Code, KilnError, quote } from './errors.ts';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const SIZE_PREFIXES = ['', 'K', 'M', 'G', 'T'];
const DURATION_UNITS: Record<string, number> = { d: DAY, h: HOUR, m: MINUTE, s: SECOND, ms: 1 };

/** Parses a size such as `512M`, `1.5GiB` or `100` as bytes. Every prefix is a power of 1024. */
export function parseSize(text: string): number {
  const [, amount, prefix = ''] = /^(\d+(?:\.\d+)?) ?(?:([KMGT])i?)?B?$/i.exec(text.trim()) ?? [];
  const bytes = Math.floor(Number(amount) * KiB ** SIZE_PREFIXES.indexOf(prefix.toUpperCase()));
  if (!Number.isSafeInteger(bytes)) throw parseError('a size such as 500M or 20G', text);
  return bytes;
}

/** Parses a duration such as `250ms`, `90s`, `10m`, `3h` or `7d` as milliseconds. A bare number is seconds. */
export function parseDuration(text: string): number {
  // Several parts, as in Go's 1h30m, are added up.
  const parts = text
    .trim()
    .split(/(?<=[a-z])(?=\d)/)
    .map((part) => /^(\d+(?:\.\d+)?) ?(ms|s|m|h|d)?$/.exec(part) ?? []);
  const ms = Math.round(
    parts.reduce((sum, [, amount, unit = 's']) => sum + Number(amount) * (DURATION_UNITS[unit] ?? 0), 0),
  );
  if (!Number.isSafeInteger(ms)) throw parseError('a duration such as 30s, 10m or 3h', text);
  return ms;
}

export function parseCount(text: string): number {
  if (!/^\d{1,15}$/.test(text.trim())) throw parseError('a whole number', text);
  return Number(text);
}

/** Parses a percentage such as `1%` or `0.25%`. The sign is required, since a bare `1` could also mean all. */
export function parsePercent(text: string): number {
  const percent = Number(/^(\d{1,3}(?:\.\d{1,4})?) ?%$/.exec(text.trim())?.[1]);
  if (!(percent <= 100)) throw parseError('a percentage from 0% to 100%, such as 1% or 0.25%', text);
  return percent;
}

/** Formats a size for a person to read, rounded to one decimal: `1.5 GiB`. */
export function formatSize(bytes: number): string {
  const power = Math.max(
    0,
    SIZE_PREFIXES.findLastIndex((_, index) => bytes >= KiB ** index),
  );
  return `${roundToOneDecimal(bytes / KiB ** power)} ${power === 0 ? 'B' : `${SIZE_PREFIXES[power]}iB`}`;
}

/** Formats a size as the shortest text that `parseSize` reads back exactly: `1536M`. */
export function formatExactSize(bytes: number): string {
  const power = bytes === 0 ? 0 : SIZE_PREFIXES.findLastIndex((_, index) => bytes % KiB ** index === 0);
  return `${bytes / KiB ** power}${SIZE_PREFIXES[power]}`;
}

/** Formats a duration as text that `parseDuration` reads back exactly: `90s`. */
export function formatExactDuration(ms: number): string {
  const [unit, length] = Object.entries(DURATION_UNITS).find(([, length]) => ms % length === 0) ?? ['ms', 1];
  return `${ms / length}${unit}`;
}

/** Formats a duration for a person to read, rounded to one decimal: `1.5m`. */
export function formatDuration(ms: number): string {
  const [unit, length] = Object.entries(DURATION_UNITS).find(([, length]) => ms >= length) ?? ['ms', 1];
  return `${roundToOneDecimal(ms / length)}${unit}`;
}

function roundToOneDecimal(value: number): number {
  return Math.round(value * 10) / 10;
}

function parseError(expected: string, text: string): KilnError {
  return new KilnError(Code.INVALID_ARGUMENT, `${quote(text)} is not ${expected}`);
}
