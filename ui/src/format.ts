const SIZE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];

export function formatCount(number: number): string {
  return number.toLocaleString('en');
}

export function pluralize(number: number, noun: string, nouns = `${noun}s`): string {
  return `${formatCount(number)} ${number === 1 ? noun : nouns}`;
}

export function formatBytes(bytes: number): string {
  const power = Math.min(SIZE_UNITS.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const value = bytes / 1024 ** power;
  return `${Number(value.toFixed(value < 100 ? 1 : 0))} ${SIZE_UNITS[power]}`;
}

export function formatElapsed(ms: number): string {
  const formatTwoUnits = (large: number, name: string, small: number, smallName: string): string => {
    const rest = Math.floor((ms % large) / small);
    return `${Math.floor(ms / large)} ${name}${rest ? ` ${rest} ${smallName}` : ''}`;
  };
  if (ms < SECOND) return `${Number(ms.toFixed(ms < 10 ? 1 : 0))} ms`;
  if (ms < MINUTE) return `${Number((ms / SECOND).toFixed(1))} s`;
  if (ms < HOUR) return formatTwoUnits(MINUTE, 'min', SECOND, 's');
  return ms < DAY ? formatTwoUnits(HOUR, 'h', MINUTE, 'min') : formatTwoUnits(DAY, 'd', HOUR, 'h');
}

/** Rounded down, so that 100% means all. */
export function formatPercent(part: number, whole: number): string {
  return whole === 0 ? '–' : `${Math.floor((100 * part) / whole)}%`;
}

export function formatDateTime(at: number): string {
  return new Date(at).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'medium' });
}

export function formatTimeAgo(at: number): string {
  const ms = Date.now() - at;
  if (ms < MINUTE) return 'just now';
  const [unit, name] = ms < HOUR ? [MINUTE, 'min'] : ms < DAY ? [HOUR, 'h'] : [DAY, 'd'];
  return `${Math.floor(ms / unit)} ${name} ago`;
}

/** Reads `[FUNCTION/]HASH/SIZE`. */
export function splitDigest(digest: string): { hash: string; bytes: number } {
  const [hash = '', bytes] = digest.split('/').slice(-2);
  return { hash, bytes: Number(bytes) };
}

export function abbreviateDigest(digest: string): string {
  const { hash, bytes } = splitDigest(digest);
  return digest && `${hash.slice(0, 8)}/${bytes}`;
}

/** The server's messages begin in lower case, to fit after a prefix. */
export function capitalize(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** As a shell would need it. */
export function formatShellCommand(args: readonly string[]): string {
  return args.map((word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`)).join(' ');
}
