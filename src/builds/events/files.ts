import { asBuffer } from '../../core/bytes.ts';
import { formatDigest } from '../../core/digest.ts';
import { KilnError } from '../../core/errors.ts';
import { attempt } from '../../core/outcomes.ts';
import { parseReadName } from '../../core/resource-name.ts';
import type { File } from '../../proto/bazel-events.ts';
import { storable } from '../tables.ts';
import type { FileRef } from '../views.ts';

const MAX_TEXT = 8192;

/** A `bytestream:` address is taken to be this server's, whatever host it names. No other address is ever followed. */
export function fileRefOf({ name: given, pathPrefix, file }: File): FileRef {
  const name = storable([...pathPrefix, given].join('/'), 1024);
  if (file.case === 'contents') return { name, text: asBuffer(file.value).toString('utf8', 0, MAX_TEXT) };
  const [, path] = /^bytestream:\/\/[^/]*\/(.*)/.exec(file.value ?? '') ?? [];
  const resource = path === undefined ? undefined : attempt(() => parseReadName(path));
  if (!resource || resource instanceof KilnError) return { name, text: file.value?.slice(0, MAX_TEXT) };
  return { name, blob: { instance: resource.instance, digest: formatDigest(resource.digest) } };
}
