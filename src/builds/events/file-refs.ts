import { asBuffer } from '../../lib/bytes.ts';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { formatDigest } from '../../protocol/digest.ts';
import type { File } from '../../protocol/proto/bazel-events.ts';
import { parseReadName } from '../../protocol/resource-name.ts';
import { toStorableText } from '../tables.ts';
import type { FileRef } from '../views.ts';

const MAX_NAME_LENGTH = 1024;
const MAX_TEXT_LENGTH = 8192;

/**
 * Converts a file in a build event to a reference, which holds either a `blob` or `text`. A `bytestream:` URI is
 * assumed to point to a blob in this server's CAS, whatever host it names. Inline contents are kept as text, and so is
 * any other URI, which is never fetched.
 */
export function toFileRef({ name: baseName, pathPrefix, file }: File): FileRef {
  const name = toStorableText([...pathPrefix, baseName].join('/'), MAX_NAME_LENGTH);
  if (file.case === 'contents') return { name, text: asBuffer(file.value).toString('utf8', 0, MAX_TEXT_LENGTH) };
  const [, path] = /^bytestream:\/\/[^/]*\/(.*)/.exec(file.value ?? '') ?? [];
  const resource = path === undefined ? undefined : tryOrError(() => parseReadName(path));
  if (!resource || resource instanceof KilnError) return { name, text: file.value?.slice(0, MAX_TEXT_LENGTH) };
  return { name, blob: { instance: resource.instance, digest: formatDigest(resource.digest) } };
}
