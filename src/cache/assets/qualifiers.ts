import { createHash } from 'node:crypto';
import { validateHeaderName, validateHeaderValue } from 'node:http';
import { create } from '@bufbuild/protobuf';
import { anyPack } from '@bufbuild/protobuf/wkt';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { KiB } from '../../lib/units.ts';
import type { Qualifier } from '../../protocol/proto/asset.ts';
import { BadRequestSchema } from '../../protocol/proto/status.ts';

const MAX_QUALIFIER_BYTES = 64 * KiB;
const DIGEST_BYTES: Record<string, number> = { sha1: 20, sha256: 32, sha384: 48, sha512: 64 };
/** These say how to ask for an asset, and not which it is. */
const HEADER_QUALIFIER = /^(http_header:|http_header_url:|bazel\.auth_headers$)/;
const SUPPORTED_QUALIFIERS = ['checksum.sri', 'bazel.canonical_id', 'resource_type'];
/** They would change which server is asked, or how the answer is framed. */
const RESERVED_HEADER = /^(host|connection|upgrade|te|transfer-encoding|content-length|expect|proxy-.*)$/;

export interface SriChecksum {
  readonly algorithm: string;
  readonly base64: string;
}

/** A request's qualifiers, checked. */
export class Qualifiers {
  /** Of the strongest algorithm that was given. One of them must match. */
  readonly checksums: readonly SriChecksum[];
  /** Those that say which asset is meant, in a fixed order. */
  readonly identifying: readonly (readonly [string, string])[];
  readonly #values = new Map<string, string>();

  constructor(qualifiers: readonly Qualifier[]) {
    if (qualifiers.reduce((sum, { name, value }) => sum + name.length + value.length + 8, 0) > MAX_QUALIFIER_BYTES) {
      throw invalidArgument('qualifiers', `they take more than ${MAX_QUALIFIER_BYTES} bytes`);
    }
    for (const { name, value } of qualifiers) {
      if (this.#values.has(name)) throw invalidArgument('qualifiers', `${quote(name)} is there twice`);
      this.#values.set(name, value);
    }
    const sri = this.#values.get('checksum.sri');
    this.checksums = sri === undefined ? [] : parseChecksums(sri);
    this.identifying = [...this.#values]
      .filter(([name]) => !HEADER_QUALIFIER.test(name))
      .sort(([a], [b]) => (a < b ? -1 : 1));
  }

  get directory(): string {
    return this.#values.get('directory') ?? '';
  }

  /** A pushed asset may have any qualifiers, but what is downloaded must be checked against each. */
  assertSupported(kind: 'blob' | 'directory'): void {
    const isSupported = ([name, value]: readonly [string, string]): boolean =>
      name === 'directory'
        ? kind === 'directory'
        : SUPPORTED_QUALIFIERS.includes(name) && value !== 'application/x-git';
    const names = this.identifying.filter((pair) => !isSupported(pair)).map(([name]) => name.slice(0, 100));
    if (names.length === 0) return;
    const fieldViolations = names
      .slice(0, 10)
      .map((name) => ({ field: 'qualifiers.name', description: `"${name}" not supported` }));
    throw new KilnError(Code.INVALID_ARGUMENT, `qualifiers: a download cannot honour ${names.map(quote).join(', ')}`, {
      details: [anyPack(BadRequestSchema, create(BadRequestSchema, { fieldViolations }))],
    });
  }

  /** For the URI at `index`. Those for it alone win over those for all. */
  getHeaders(uri: string, index: number): Record<string, string> {
    const getByPrefix = (prefix: string): [string, string][] =>
      [...this.#values]
        .filter(([name]) => name.startsWith(prefix))
        .map(([name, value]) => [name.slice(prefix.length), value]);
    const headers = [
      ...getByPrefix('http_header:'),
      ...this.#getBazelAuthHeaders(uri),
      ...getByPrefix(`http_header_url:${index}:`),
    ];
    return Object.fromEntries(headers.map(checkHeader));
  }

  /** Bazel before version 7 sends JSON: for each URL, its headers. */
  #getBazelAuthHeaders(uri: string): [string, string][] {
    const byUrl = tryOrError(() => JSON.parse(this.#values.get('bazel.auth_headers') ?? '{}'));
    if (byUrl instanceof KilnError) throw invalidArgument('qualifiers', 'bazel.auth_headers is not JSON');
    return Object.entries(byUrl?.[uri] ?? {}).map(([name, given]) => {
      const values = [given].flat();
      if (values.every((value) => typeof value === 'string')) return [name, values.join(', ')];
      throw invalidArgument('qualifiers', `in bazel.auth_headers, the header ${quote(name)} is not text`);
    });
  }
}

/** What `chunks` have in place of `checksums`, if none of those is right. */
export async function findChecksumMismatch(
  checksums: readonly SriChecksum[],
  chunks: AsyncIterable<Uint8Array>,
): Promise<string | undefined> {
  const [first] = checksums;
  if (!first) return undefined;
  const hash = createHash(first.algorithm);
  for await (const chunk of chunks) hash.update(chunk);
  const actual = hash.digest('base64');
  if (checksums.some(({ base64 }) => base64 === actual)) return undefined;
  return `its checksum is ${first.algorithm}-${actual}, not ${first.algorithm}-${first.base64}`;
}

/** Subresource Integrity has algorithms that are not known passed over, and only the strongest count. */
function parseChecksums(sri: string): SriChecksum[] {
  const checksums = sri.split(/\s+/).flatMap((token): SriChecksum[] => {
    const [, algorithm = '', encoded = ''] = /^(\w+)-([^?]*)/.exec(token) ?? [];
    if (!Object.hasOwn(DIGEST_BYTES, algorithm)) return [];
    const bytes = Buffer.from(encoded, 'base64');
    if (bytes.length === DIGEST_BYTES[algorithm]) return [{ algorithm, base64: bytes.toString('base64') }];
    throw invalidArgument('qualifiers', `checksum.sri: ${quote(token)} is not ${algorithm} in base64`);
  });
  const strongest = Object.keys(DIGEST_BYTES).findLast((name) => checksums.some(({ algorithm }) => algorithm === name));
  if (strongest) return checksums.filter(({ algorithm }) => algorithm === strongest);
  throw invalidArgument(
    'qualifiers',
    `checksum.sri: ${quote(sri)} has none of ${Object.keys(DIGEST_BYTES).join(', ')}`,
  );
}

/** No error quotes the value, which may be a credential. */
function checkHeader([name, value]: [string, string]): [string, string] {
  const problem = tryOrError(() => [validateHeaderName(name), validateHeaderValue(name, value)]);
  if (problem instanceof KilnError || RESERVED_HEADER.test(name.toLowerCase())) {
    throw invalidArgument('qualifiers', `the header ${quote(name)} cannot be sent, or not with that value`);
  }
  return [name.toLowerCase(), value];
}
