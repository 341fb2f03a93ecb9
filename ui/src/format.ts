export { formatCount, formatElapsed, formatPercent, pluralize } from './explanation-text.ts';

const SIZE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;

export function formatBytes(bytes: number): string {
  const power = Math.min(SIZE_UNITS.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const value = bytes / 1024 ** power;
  return `${Number(value.toFixed(value < 100 ? 1 : 0))} ${SIZE_UNITS[power]}`;
}

export function formatDateTime(at: number): string {
  return new Date(at).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'medium' });
}

export function formatTimeAgo(at: number): string {
  const ms = Date.now() - at;
  if (ms < MINUTE) return 'just now';
  if (ms < HOUR) return `${Math.floor(ms / MINUTE)} min ago`;
  if (ms < DAY) return `${Math.floor(ms / HOUR)} h ago`;
  return `${Math.floor(ms / DAY)} d ago`;
}

/** Splits a digest of the form `[FUNCTION/]HASH/SIZE`. */
export function splitDigest(digest: string): { hash: string; bytes: number } {
  const [hash = '', bytes] = digest.split('/').slice(-2);
  return { hash, bytes: Number(bytes) };
}

export function abbreviateDigest(digest: string): string {
  const { hash, bytes } = splitDigest(digest);
  return digest && `${hash.slice(0, 8)}/${bytes}`;
}

/** Capitalizes the first letter. The server's messages start in lower case, so that they can follow a prefix. */
export function capitalize(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** Joins arguments into a command line, quoting them for a POSIX shell where needed. */
export function formatShellCommand(args: readonly string[]): string {
  return args.map((word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`)).join(' ');
}
