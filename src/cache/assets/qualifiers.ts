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
/** Each qualifier counts as this many bytes more than its text, so that the limit also bounds their number. */
const QUALIFIER_OVERHEAD = 8;
/** The digest size of each supported checksum algorithm, from the weakest to the strongest. */
const DIGEST_BYTES: Record<string, number> = { sha1: 20, sha256: 32, sha384: 48, sha512: 64 };
const SINGLE_HEADER_QUALIFIER = /^http_header(_url)?:/;
/** These qualifiers say how to request an asset. They are not part of its identity. */
const HEADER_QUALIFIER = /^(http_header:|http_header_url:|bazel\.auth_headers$)/;
const SUPPORTED_QUALIFIERS = ['checksum.sri', 'bazel.canonical_id', 'resource_type'];
/** A client may not set these headers, because they would change which server is asked or how messages are framed. */
const RESERVED_HEADER = /^(host|connection|upgrade|te|transfer-encoding|content-length|expect|proxy-.*)$/;

/** One checksum from a Subresource Integrity string, such as `sha256-BASE64`. */
export interface SriChecksum {
  readonly algorithm: string;
  readonly base64: string;
}

/** The parsed qualifiers of a Fetch or Push request. The constructor throws INVALID_ARGUMENT if they are malformed. */
export class Qualifiers {
  /** The checksums of the strongest algorithm in `checksum.sri`. The asset must match one of them. */
  readonly checksums: readonly SriChecksum[];
  /** The qualifiers that identify the asset, sorted by name. They are part of its stored key. */
  readonly identifying: readonly (readonly [string, string])[];
  readonly #values = new Map<string, string>();
  /** Each header qualifier's name as it was first spelled, by that name in lower case. */
  readonly #spellings = new Map<string, string>();

  constructor(qualifiers: readonly Qualifier[]) {
    const size = qualifiers.reduce((sum, { name, value }) => sum + name.length + value.length + QUALIFIER_OVERHEAD, 0);
    if (size > MAX_QUALIFIER_BYTES) {
      throw invalidArgument('qualifiers', `they are larger than ${MAX_QUALIFIER_BYTES} bytes in total, a fixed limit`);
    }
    for (const { name, value } of qualifiers) {
      // Bazel sends one qualifier for each value of a header that a credential helper gave it.
      if (SINGLE_HEADER_QUALIFIER.test(name)) {
        this.#addHeader(name, value);
        continue;
      }
      if (this.#values.has(name)) throw invalidArgument('qualifiers', `${quote(name)} is given twice`);
      this.#values.set(name, value);
    }
    const sri = this.#values.get('checksum.sri');
    this.checksums = sri === undefined ? [] : parseChecksums(sri);
    this.identifying = [...this.#values]
      .filter(([name]) => !HEADER_QUALIFIER.test(name))
      .sort(([a], [b]) => (a < b ? -1 : 1));
  }

  /** The subdirectory of a downloaded archive that the client wants, or empty for all of it. */
  get directory(): string {
    return this.#values.get('directory') ?? '';
  }

  /** Throws for a qualifier that a download cannot satisfy. Only downloads need this: a pushed asset may have any. */
  assertSupported(kind: 'blob' | 'directory'): void {
    // A `resource_type` of `application/x-git` asks for a Git checkout, which this server cannot make.
    const isSupported = ([name, value]: readonly [string, string]): boolean =>
      name === 'directory'
        ? kind === 'directory'
        : SUPPORTED_QUALIFIERS.includes(name) && value !== 'application/x-git';
    const names = this.identifying.filter((pair) => !isSupported(pair)).map(([name]) => name.slice(0, 100));
    if (names.length === 0) return;
    const fieldViolations = names
      .slice(0, 10)
      .map((name) => ({ field: 'qualifiers.name', description: `"${name}" not supported` }));
    const message = `qualifiers: downloads do not support ${names.map(quote).join(', ')}; push the asset instead`;
    throw new KilnError(Code.INVALID_ARGUMENT, message, {
      details: [anyPack(BadRequestSchema, create(BadRequestSchema, { fieldViolations }))],
    });
  }

  /** Returns the headers to send to the URI at `index`. Headers for that URI override those for all URIs. */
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

  /** HTTP gives a repeated header the meaning of its values joined by commas, or for a cookie by semicolons. */
  #addHeader(given: string, value: string): void {
    const lowerCase = given.toLowerCase();
    const name = this.#spellings.get(lowerCase) ?? given;
    this.#spellings.set(lowerCase, name);
    const earlier = this.#values.get(name);
    const separator = lowerCase.endsWith(':cookie') ? '; ' : ', ';
    this.#values.set(name, earlier === undefined ? value : earlier + separator + value);
  }

  /** Before version 7, Bazel sends headers as a JSON object that maps each URL to its headers. */
  #getBazelAuthHeaders(uri: string): [string, string][] {
    const byUrl = tryOrError(() => JSON.parse(this.#values.get('bazel.auth_headers') ?? '{}'));
    if (byUrl instanceof KilnError) throw invalidArgument('qualifiers', 'bazel.auth_headers is not JSON');
    return Object.entries(byUrl?.[uri] ?? {}).map(([name, valueOrList]) => {
      const values = [valueOrList].flat();
      if (values.every((value) => typeof value === 'string')) return [name, values.join(', ')];
      throw invalidArgument('qualifiers', `in bazel.auth_headers, the header ${quote(name)} is not a string`);
    });
  }
}

/**
 * Hashes `chunks` and describes the mismatch. Returns undefined if one of `checksums` matches, or if there are none.
 */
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

/** As the Subresource Integrity standard requires, unknown algorithms are ignored and only the strongest one counts. */
function parseChecksums(sri: string): SriChecksum[] {
  const checksums = sri.split(/\s+/).flatMap((token): SriChecksum[] => {
    // A token is `ALGORITHM-BASE64`. Any `?OPTIONS` after that are ignored.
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

/** Validates a header and lowercases its name. The error never quotes the value, which may be a credential. */
function checkHeader([name, value]: [string, string]): [string, string] {
  // Node's two validators return nothing, and throw if the text is not valid.
  const problem = tryOrError(() => [validateHeaderName(name), validateHeaderValue(name, value)]);
  if (problem instanceof KilnError || RESERVED_HEADER.test(name.toLowerCase())) {
    throw invalidArgument('qualifiers', `the header ${quote(name)} is reserved, or its name or value is not valid`);
  }
  return [name.toLowerCase(), value];
}
