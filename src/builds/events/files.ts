import { asBuffer } from '../../lib/bytes.ts';
import { KilnError } from '../../lib/errors.ts';
import { attempt } from '../../lib/outcomes.ts';
import { formatDigest } from '../../protocol/digest.ts';
import type { File } from '../../protocol/proto/bazel-events.ts';
import { parseReadName } from '../../protocol/resource-name.ts';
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
