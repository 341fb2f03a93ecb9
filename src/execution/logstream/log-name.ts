import { invalidArgument, quote } from '../../lib/errors.ts';
import { isReservedWord, parseInstanceName, splitResourceName } from '../../protocol/resource-name.ts';

/** The parent resource of a log stream, written `[INSTANCE/]OWNER`. The owner says what the stream is a log of. */
export interface LogParent {
  readonly instance: string;
  readonly owner: string;
}

/** A log stream's resource name. Readers use `PARENT/logstreams/ID`, and the writer adds a secret `/TOKEN` to it. */
export interface LogName extends LogParent {
  readonly id: string;
  readonly token?: string;
}

/** Matches both `logstreams`, which is the protocol's spelling, and BuildGrid's `logStreams`. */
const LOG_NAME = /^(?:(.*)\/)?log[sS]treams\/([^/]+)(?:\/([^/]+))?$/s;
const BLOB_NAME = /(^|\/)(blobs|compressed-blobs|uploads)\//;
const MAX_OWNER_LENGTH = 512;

/** Whether a ByteStream resource name refers to a log stream rather than to a blob. */
export function isLogName(name: string): boolean {
  return !BLOB_NAME.test(name) && LOG_NAME.test(name);
}

/**
 * Splits a parent into its instance and its owner. The owner begins at the first reserved word, such as `operations`.
 * If there is no reserved word, the owner is the last segment.
 */
export function parseLogParent(parent: string, field = 'parent'): LogParent {
  const segments = splitResourceName(parent, field);
  const reservedAt = segments.findIndex(isReservedWord);
  // An index of -1 makes splice() take the last segment.
  const owner = segments.splice(reservedAt).join('/');
  if (owner.length > MAX_OWNER_LENGTH || /\p{Cc}/u.test(owner) || BLOB_NAME.test(`${owner}/`)) {
    throw invalidArgument(
      field,
      `${quote(owner)} cannot own a log stream; use a name of at most ${MAX_OWNER_LENGTH} characters that has no ` +
        'control characters and no segment "blobs", "compressed-blobs" or "uploads"',
    );
  }
  return { instance: parseInstanceName(segments.join('/'), field), owner };
}

/** Parses a read name or a write name. Errors never quote the whole name, because its token is a secret. */
export function parseLogName(name: string): LogName {
  const [, parent = '', id, token] = LOG_NAME.exec(name) ?? [];
  if (!id) throw invalidArgument('resource_name', 'expected a log stream name: PARENT/logstreams/ID[/TOKEN]');
  const { instance, owner } = parseLogParent(parent, 'resource_name');
  return { instance: findRepeatedInstance(instance) ?? instance, owner, id, token };
}

/** Formats the write name if there is a token, and the read name otherwise. */
export function formatLogName({ instance, owner, id, token = '' }: LogName): string {
  // A name of the form `X/X` is written twice: see `findRepeatedInstance`.
  const secondCopy = findRepeatedInstance(instance) ? instance : '';
  return [instance, secondCopy, owner, 'logstreams', id, token].filter(Boolean).join('/');
}

/**
 * Returns `X` for an instance name of the form `X/X`.
 *
 * BuildGrid leaves the instance out of the log stream names that it returns, so its clients prepend the instance.
 * Kiln's names already include it, so it arrives twice and `parseLogName` drops one copy. An instance that is really
 * named `X/X` would lose half of its name that way, so `formatLogName` writes such an instance twice.
 */
function findRepeatedInstance(instance: string): string | undefined {
  const half = instance.slice(0, (instance.length - 1) / 2);
  return `${half}/${half}` === instance ? half : undefined;
}
