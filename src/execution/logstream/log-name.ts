import { invalidArgument, quote } from '../../lib/errors.ts';
import { isReservedWord, parseInstanceName, splitResourceName } from '../../protocol/resource-name.ts';

/** What log streams are made under: `[INSTANCE/]OWNER`. */
export interface LogParent {
  readonly instance: string;
  readonly owner: string;
}

/** `PARENT/logstreams/ID` for readers, and the same with `/TOKEN` for the writer. */
export interface LogName extends LogParent {
  readonly id: string;
  readonly token?: string;
}

/** The protocol's spelling, and BuildGrid's. */
const LOG_NAME = /^(?:(.*)\/)?log[sS]treams\/([^/]+)(?:\/([^/]+))?$/s;
const BLOB_NAME = /(^|\/)(blobs|compressed-blobs|uploads)\//;
const MAX_OWNER_LENGTH = 512;

export function isLogName(name: string): boolean {
  return !BLOB_NAME.test(name) && LOG_NAME.test(name);
}

/** The owner begins at the first reserved word, such as `operations`. With none, it is the last segment. */
export function parseLogParent(parent: string, field = 'parent'): LogParent {
  const segments = splitResourceName(parent, field);
  const reservedAt = segments.findIndex(isReservedWord);
  const owner = segments.splice(reservedAt).join('/');
  if (owner.length > MAX_OWNER_LENGTH || /\p{Cc}/u.test(owner) || BLOB_NAME.test(`${owner}/`)) {
    throw invalidArgument(field, `${quote(owner)} cannot own a log stream`);
  }
  return { instance: parseInstanceName(segments.join('/'), field), owner };
}

/** No error quotes the name, since its token is a secret. */
export function parseLogName(name: string): LogName {
  const [, parent = '', id, token] = LOG_NAME.exec(name) ?? [];
  if (!id) throw invalidArgument('resource_name', 'it is not PARENT/logstreams/ID[/TOKEN]');
  const { instance, owner } = parseLogParent(parent, 'resource_name');
  return { instance: findRepeatedInstance(instance) ?? instance, owner, id, token };
}

export function formatLogName({ instance, owner, id, token = '' }: LogName): string {
  return [instance, findRepeatedInstance(instance) ? instance : '', owner, 'logstreams', id, token]
    .filter(Boolean)
    .join('/');
}

/**
 * BuildGrid leaves the instance out of the names that it gives, so its clients put it in front, and here it then comes
 * twice. An instance whose own name is such a pair is written twice for that reason.
 */
function findRepeatedInstance(instance: string): string | undefined {
  const half = instance.slice(0, (instance.length - 1) / 2);
  return `${half}/${half}` === instance ? half : undefined;
}
